/** A program of its own: a process cannot even exit while one of its threads waits for a dead disk. */
import { writeSync } from 'node:fs';
import { type DiskTask, testDisk } from './disk-test.js';

// The doctor's patience runs from here.
writeSync(1, '\n');
process.stdout.write(JSON.stringify(testDisk(JSON.parse(process.argv[2] ?? '') as DiskTask)));
