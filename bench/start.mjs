// How soon the smallest commands answer, beside Node with nothing to do.
import { inRepo, inTurn, printTable, timed } from "./measure.mjs";

const [MOST_TIMES_NODE, ROUNDS] = [3, 30];
const COMMANDS = [
  ["--help"],
  ["inspect", "fixtures/hf/llama"],
  ["inspect", "fixtures/megatron/llama_dist_tp2_pp2"],
];

/** Extra certificates can treble Node's own start, which would flatter us. */
const node = (...args) => timed("env", "-u", "NODE_EXTRA_CA_CERTS", process.execPath, ...args);

/** Returns the targets that were missed. */
export function benchStart() {
  const results = COMMANDS.map(([name, ...paths]) => ({
    name: [name, ...paths].join(" "),
    ...inTurn(
      () => node("--eval", ""),
      () => node(inRepo("dist/cli/main.js"), name, ...paths.map(inRepo)),
      ROUNDS,
    ),
  }));
  printTable(
    ["Command", "Bare Node, ms", "Command, ms", "Times Node"],
    results.map(({ name, peer, ours }) => [
      `\`${name}\``,
      ...[peer, ours].map(({ seconds }) => (1000 * seconds).toFixed(0)),
      (ours.seconds / peer.seconds).toFixed(1),
    ]),
  );
  return results
    .filter(({ peer, ours }) => ours.seconds > MOST_TIMES_NODE * peer.seconds)
    .map(({ name }) => `${name}: above ${MOST_TIMES_NODE} times bare Node`);
}
