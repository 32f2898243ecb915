/** CRC-32, against accidents. It is no defence against anyone. */

const LANES = 8;
let tables: Int32Array | undefined;

/** Lane `k` has the remainder of each byte with `k` zeros behind it, so that eight go in one step. */
function makeTables(): Int32Array {
  const made = new Int32Array(256 * LANES);
  for (let i = 0; i < made.length; i++) {
    let crc = i < 256 ? i : (made[i - 256] as number);
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
    made[i] = crc;
  }
  return made;
}

export function crc32(bytes: Uint8Array): number {
  tables ??= makeTables();
  const table = tables;
  const lane = (k: number, byte: number): number => table[256 * k + (byte & 255)] as number;
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let crc = ~0;
  let at = 0;
  for (; at + LANES <= bytes.length; at += LANES) {
    const low = crc ^ view.getInt32(at, true);
    const high = view.getInt32(at + 4, true);
    crc = lane(7, low) ^ lane(6, low >> 8) ^ lane(5, low >> 16) ^ lane(4, low >> 24);
    crc ^= lane(3, high) ^ lane(2, high >> 8) ^ lane(1, high >> 16) ^ lane(0, high >> 24);
  }
  for (; at < bytes.length; at++) crc = (crc >>> 8) ^ lane(0, crc ^ view.getUint8(at));
  return ~crc >>> 0;
}
