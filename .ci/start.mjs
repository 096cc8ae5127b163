// `npm start` converts and verifies the bundled model. `npm start -- ARGS` runs any command, from where npm was called.
import "./prepare.mjs";

const DEMO = "convert fixtures/hf/llama out/demo --to megatron-torch --tp 2 --pp 2 --verify --overwrite";

if (process.argv.length > 2) {
  process.chdir(process.env.INIT_CWD ?? ".");
} else {
  console.error(`$ shardsmith ${DEMO}`);
  process.argv.push(...DEMO.split(" "));
}
await import("../dist/cli/main.js");
