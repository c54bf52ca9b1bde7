import type { BrokerRecord } from "./protocol";

const DIGITS = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz~";

/** Applies a delta in Fossil's format, given as one character a byte. */
function applyDelta(base: Uint8Array, delta: string): Uint8Array {
  let at = 0;
  const readNumber = (): number => {
    let number = 0;
    for (; at < delta.length && DIGITS.includes(delta.charAt(at)); at++) number = 64 * number + DIGITS.indexOf(delta.charAt(at));
    // The character after a number says what the number is for.
    at++;
    return number;
  };
  const target = new Uint8Array(readNumber());
  for (let filled = 0; filled < target.length; ) {
    const length = readNumber();
    const operation = delta.charAt(at - 1);
    if (operation === "@") {
      const offset = readNumber();
      target.set(base.subarray(offset, offset + length), filled);
    } else if (operation === ":") {
      for (let index = 0; index < length; index++) target[filled + index] = delta.charCodeAt(at++);
    } else {
      throw new Error("a delta is damaged");
    }
    filled += length;
  }
  return target;
}

/** Rebuilds the events of one channel, each from the one before. */
export class DeltaChain {
  private base: Uint8Array = new Uint8Array();

  dataOf(record: BrokerRecord): unknown {
    if (record.delta === undefined) {
      if (record.baseText !== undefined) this.base = new TextEncoder().encode(record.baseText);
      return record.data;
    }
    this.base = applyDelta(this.base, atob(record.delta));
    return JSON.parse(new TextDecoder().decode(this.base));
  }
}
