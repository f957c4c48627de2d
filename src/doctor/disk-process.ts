/** A program of its own: a process cannot even exit while one of its threads waits for a dead disk. */
import { type DiskTask, testDisk } from './disk.js';

process.stdout.write(JSON.stringify(testDisk(JSON.parse(process.argv[2] ?? '') as DiskTask)));
