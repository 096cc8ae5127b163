// Encodes and decodes the texts on stdin with the tokenizer that `generate` would use for a checkpoint.
import { readFileSync } from "node:fs";
import { openSource } from "../../../dist/convert/source.js";
import { loadTokenizer } from "../../../dist/formats/tokenizer.js";

const { checkpoint } = await openSource(process.argv[2], {}, []);
const tokenizer = await loadTokenizer(checkpoint.assets, "the test");
const ids = JSON.parse(readFileSync(0, "utf8")).map(tokenizer.encode);
console.log(JSON.stringify({ ids, texts: ids.map(tokenizer.decode) }));
