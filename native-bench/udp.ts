/** The product's sockets on loopback. Both ends are in this process, so the CPU time is that of both. */
import { loadOffload, type Offload } from '../src/mcast/sockets/offload.js';
import { UdpSocket } from '../src/mcast/sockets/udp-socket.js';
import { compare, figure, printTable } from './measure.js';

const HOST = '127.0.0.1';
/** What an MTU of 1,500 leaves, and as many of them as one system call takes. */
const DATAGRAM_BYTES = 1472;
const BATCH_DATAGRAMS = 44;
const BATCHES = 200;
const PATIENCE_MS = 10_000;
const ROUND_CPU_SECONDS = 0.2;

/** One batch is on its way at a time, which any socket buffer holds, so nothing is lost. */
function transfer(sender: UdpSocket, receiver: UdpSocket): Promise<number> {
  const batch = Buffer.alloc(DATAGRAM_BYTES * BATCH_DATAGRAMS);
  const to = { host: HOST, port: receiver.raw.address().port };
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => reject(new Error('Datagrams were lost on loopback.')),
      PATIENCE_MS,
    );
    let arrivedBytes = 0;
    receiver.raw.removeAllListeners('message');
    receiver.listen(({ length }) => {
      arrivedBytes += length;
      if (arrivedBytes % batch.length > 0) return;
      if (arrivedBytes < BATCHES * batch.length)
        return void sender.sendBatch(batch, DATAGRAM_BYTES, to);
      clearTimeout(timer);
      resolve(arrivedBytes);
    });
    sender.sendBatch(batch, DATAGRAM_BYTES, to);
  });
}

export async function benchUdp(): Promise<void> {
  const open = (offload: Offload | string) => UdpSocket.open({ host: HOST, port: 0, offload });
  const pairs = await Promise.all(
    [loadOffload(), 'off'].map((offload) => Promise.all([open(offload), open(offload)])),
  );
  try {
    const rates = await compare(
      pairs.map((pair) => () => transfer(...pair)),
      ROUND_CPU_SECONDS,
    );
    printTable(
      `UDP on loopback, sending and receiving datagrams of ${DATAGRAM_BYTES} bytes`,
      ['offload', 'rate', 'CPU µs a datagram'],
      pairs.map(([sender], at) => [
        sender.offload,
        figure(rates[at]),
        figure(DATAGRAM_BYTES / 1000 / rates[at]),
      ]),
    );
  } finally {
    await Promise.all(pairs.flat().map((socket) => socket.close()));
  }
}
