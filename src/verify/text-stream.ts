// The text of new tokens, as they come. A token's text depends on its neighbours, so it is decoded behind them.
import type { Tokenizer } from "../formats/tokenizer.js";
import type { Sequence } from "../runtime/batch.js";

export class TextStream {
  private text = "";
  /** How many of the new tokens `text` has. */
  private done = 0;

  constructor(
    private readonly tokenizer: Tokenizer,
    private before: Sequence,
    private readonly onText: (text: string) => void,
  ) {}

  /** `tokens` are all new ones so far. */
  extend(tokens: Sequence, isLast = false): void {
    const { tokenizer, before } = this;
    const pending = tokens.slice(this.done).filter((token) => !tokenizer.stopIds.has(token));
    const piece = tokenizer.decode([...before, ...pending]).slice(tokenizer.decode(before).length);
    if (piece === "" || (piece.endsWith("\ufffd") && !isLast)) return; // A character's last bytes are to come.
    [this.text, this.before, this.done] = [this.text + piece, pending, tokens.length];
    this.onText(piece);
  }

  close(tokens: Sequence): string {
    this.extend(tokens, true);
    return this.text;
  }
}
