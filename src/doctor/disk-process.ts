/**
 * The disk test's own process. It is separate because a process cannot even exit while one of its threads waits for a
 * dead disk.
 */
import { writeSync } from 'node:fs';
import { type DiskTask, testDisk } from './disk-test.js';

// This first output starts the parent's timeout for the disk.
writeSync(1, '\n');
process.stdout.write(JSON.stringify(testDisk(JSON.parse(process.argv[2] ?? '') as DiskTask)));
