// Single steps against values worked out by hand, on every device. The self-test holds them only to each other.
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { Session } from "../src/addon/session.js";
import type { BufferId } from "../src/addon/steps.js";
import { range } from "../src/base/collections.js";
import { DEVICES } from "./support/devices.js";

const sigmoid = (x: number) => 1 / (1 + Math.exp(-x));
const logit = (p: number) => Math.log(p / (1 - p));
const near = (values: number[]) =>
  values.map((value) => (Number.isNaN(value) ? value : expect.closeTo(value, 4)));

describe.each(DEVICES)("$name", ({ device, env }) => {
  let session: Session;
  beforeEach(() => {
    for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
    session = new Session({ cuda: device === "cuda", threads: 2 });
  });
  afterEach(() => {
    session.close();
    vi.unstubAllEnvs();
  });

  const array = (values: number[]) => session.steps.constant(Float32Array.from(values));
  const valuesOf = async (id: BufferId) => {
    const values = session.readBuffer(id);
    await session.run({});
    return [...values()];
  };

  test("a norm adds the offset to its weight", async () => {
    const y = session.steps.normalize(array([2, -2]), array([0.5, -3]), undefined, 0, false, 1);
    expect(await valuesOf(y)).toEqual(near([1.5, 2]));
  });

  test("a gate is clamped from above, its factor from both sides, and a NaN stays one", async () => {
    const [x, factor] = [array([9, -3, 1, NaN, 1]), array([-9, 9, 0.5, 1, NaN])];
    const quick = (value: number) => value * sigmoid(1.702 * value);
    expect(await valuesOf(session.steps.activate(x, factor, 3, 2, 1))).toEqual(
      near([-quick(2), 3 * quick(-3), 1.5 * quick(1), NaN, NaN]),
    );
    expect(await valuesOf(session.steps.activate(array([9]), array([-9]), 3, 0, 0))).toEqual(
      near([-9 * quick(9)]),
    );
  });

  test("rows are scaled and repeated", async () => {
    const y = session.steps.scale(array([1, 2, 3, 4]), 4, array([0, logit(0.25)]));
    expect(await valuesOf(session.steps.repeat(y, 2, 2))).toEqual(near([2, 4, 2, 4, 3, 4, 3, 4]));
  });

  // One row and five take different CUDA kernels.
  test.each([1, 5])("a sink takes its unscaled share from %i rows", async (rows) => {
    const each = (values: number[]) => range(rows).flatMap(() => values);
    const [q, k, v, sinks] = [
      each([2, 2, 2]),
      [0, Math.log(3)],
      [8, 0, 0, 8],
      [Math.log(4), -Infinity, 200],
    ].map(array);
    const y = session.steps.attend(q, k, v, Uint32Array.from(each([0, 2])), 1, 1, 0.5, 2, sinks);
    expect(await valuesOf(y)).toEqual(near(each([1, 3, 2, 6, 0, 0])));
  });

  test("the bias and the groups choose the experts, and the scores alone weigh them", async () => {
    const { steps } = session;
    // The ranks are 0.9 0.1 | 0.6 0.5 | 0.3 0.7, so the middle group wins, and within it the lower score.
    const [logits, bias] = [array([0.9, 0.1, 0.1, 0.4, 0.3, 0.7].map(logit)), array([0, 0, 0.5, 0.1, 0, 0])];
    const routing = steps.route(logits, 6, 2, true, undefined, true, bias, 3, 1, 2, 2.5);
    const loads = session.readLoads(routing);
    expect(await valuesOf(steps.combine(array([1, 0, 0, 1]), routing))).toEqual(near([0.5, 2]));
    expect([...loads()]).toEqual([0, 0, 1, 1, 0, 0]);
  });

  test("among 16,384 experts and NaNs, the choices are distinct and in the open group", async () => {
    const logits = array(range(16_384).map((expert) => (expert === 9000 ? 1 : NaN)));
    const loads = session.readLoads(
      session.steps.route(logits, 16_384, 3, true, undefined, true, undefined, 4, 1, 1, 1),
    );
    await session.run({});
    expect(range(16_384).filter((expert) => loads()[expert] > 0)).toEqual([8192, 8193, 9000]);
  });
});
