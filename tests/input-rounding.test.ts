// Stored activation scales on every device, against a search for the nearest code.
import { afterEach, describe, expect, test, vi } from "vitest";
import { Session } from "../src/addon/session.js";
import { ROUNDED_CODES } from "../src/addon/steps.js";
import { DEVICES } from "./support/devices.js";
import { E2M1, e4m3, seeded } from "./support/packer.js";

const { abs, fround, max, sign } = Math;
const SIZES = {
  e4m3: Array.from({ length: 127 }, (_, bits) => e4m3(bits)),
  int8: Array.from({ length: 129 }, (_, size) => size),
  e2m1: E2M1.slice(0, 8),
};
type Code = keyof typeof SIZES;
const WIDTH = 43;

function nearest(code: Code, x: number) {
  const sizes = code === "int8" && x > 0 ? SIZES.int8.slice(0, -1) : SIZES[code];
  const passed = (i: number) => {
    const middle = (sizes[i] + sizes[i + 1]) / 2;
    return abs(x) > middle || (abs(x) === middle && i % 2 === 1);
  };
  return sign(x) * sizes[sizes.findIndex((_, i) => !passed(i))];
}

function scaleOf(code: Code, x: Float32Array, i: number, global: number) {
  if (code !== "e2m1") return global;
  const [row, first] = [i - (i % WIDTH), i - ((i % WIDTH) % 16)];
  const run = x.slice(first, Math.min(first + 16, row + WIDTH)).map((value) => abs(value) || 0);
  const wanted = fround(max(...run) / fround(6 * global));
  return fround(nearest("e4m3", max(wanted || 1, 2 ** -9)) * global);
}

afterEach(() => void vi.unstubAllEnvs());

describe.each(DEVICES)("$name", ({ device, env }) => {
  test.each(ROUNDED_CODES)("rounds to %s", async (code) => {
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    const random = seeded(3);
    const x = Float32Array.from(
      { length: 24 * WIDTH },
      (_, i) => (random(129) - 64) * 2 ** (Math.floor(i / WIDTH) - 16),
    );
    x.set([Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY], 100);
    const session = new Session({ cuda: device === "cuda", threads: 2 });
    for (const global of [0.25, fround(0.037)]) {
      const { steps } = session;
      const y = session.readBuffer(
        steps.roundInput(steps.constant(x), WIDTH, ROUNDED_CODES.indexOf(code), global),
      );
      await session.run({});
      const expected = x.map((value, i) => {
        const scale = scaleOf(code, x, i, global);
        return nearest(code, fround(value / scale)) * scale;
      });
      // Adding zero drops the sign of a zero, which no product can show.
      expect(Array.from(y(), (value) => value + 0)).toEqual(Array.from(expected, (value) => value + 0));
    }
  });
});

test.each([0, -1, Number.NaN, Number.POSITIVE_INFINITY])("refuses a scale of %d", (scale) => {
  const { steps } = new Session({ cuda: false, threads: 1 });
  expect(() => steps.roundInput(steps.buffer(4), 4, 0, scale)).toThrow("not positive and finite");
});
