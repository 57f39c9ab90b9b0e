/** Zero bytes that bring a string of this length to a multiple of 8. */
export function padding(length: number): number {
  return (8 - (length % 8)) % 8;
}

export function u64(value: number | boolean): Buffer {
  const buffer = Buffer.allocUnsafe(8);
  buffer.writeUInt32LE(Number(value) % 2 ** 32, 0);
  buffer.writeUInt32LE(Math.floor(Number(value) / 2 ** 32), 4);
  return buffer;
}

export function str(text: string, encoding: "utf8" | "latin1" = "utf8"): Buffer {
  const length = Buffer.byteLength(text, encoding);
  const buffer = Buffer.allocUnsafe(8 + length + padding(length)).fill(0);
  buffer.writeUInt32LE(length, 0);
  buffer.write(text, 8, encoding);
  return buffer;
}

export function list<T>(items: readonly T[], encode: (item: T) => Buffer): Buffer {
  return Buffer.concat([u64(items.length), ...items.map(encode)]);
}

export function strings(items: readonly string[]): Buffer {
  return list(items, (item) => str(item));
}

export function message(...parts: Buffer[]): Buffer {
  return Buffer.concat(parts);
}
