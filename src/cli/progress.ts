// Progress on stderr: a bar on a terminal, and sparse plain lines in a log.
import { sum } from "../base/collections.js";
import type { Progress } from "../base/progress.js";
import { formatBytes, zeroPad } from "../base/text.js";
import { ERASE_LINE, isTerminal } from "./terminal.js";

const BAR_INTERVAL_MS = 100;
const LOG_INTERVAL_MS = 10_000;
const BAR_WIDTH = 24;

export class ProgressDisplay {
  private phase = "";
  /** Files download side by side, and are shown as one sum. */
  private readonly items = new Map<string, Progress>();
  private started = 0;
  /** What an earlier run had done, which says nothing of the rate. */
  private resumed = 0;
  private shown = 0;
  private hasBar = false;

  constructor(private readonly stream: NodeJS.WriteStream) {}

  update(progress: Progress, now = performance.now()): void {
    const terminal = isTerminal(this.stream);
    if (progress.phase !== this.phase) {
      this.items.clear();
      this.resumed = progress.bytesDone;
      [this.phase, this.started, this.shown] = [progress.phase, now, terminal ? -Infinity : now];
    }
    this.items.set(progress.item ?? "", progress);
    if (now - this.shown < (terminal ? BAR_INTERVAL_MS : LOG_INTERVAL_MS)) return;
    this.shown = now;

    const all = [...this.items.values()];
    const [done, total] = [sum(all.map((item) => item.bytesDone)), sum(all.map((item) => item.bytesTotal))];
    const figures = describe(done, total, (done - this.resumed) / ((now - this.started) / 1000));
    if (terminal) this.drawBar(done / Math.max(1, total), figures);
    else this.stream.write(`${this.phase}: ${figures}\n`);
  }

  clear(): void {
    if (this.hasBar) this.stream.write(ERASE_LINE);
    this.hasBar = false;
  }

  private drawBar(share: number, figures: string): void {
    const room = (this.stream.columns || 80) - 1;
    const width = Math.max(0, Math.min(BAR_WIDTH, room - this.phase.length - figures.length - 2));
    const bar = "█".repeat(Math.round(share * width)).padEnd(width, "░");
    this.stream.write(`\r${`${this.phase} ${bar} ${figures}`.slice(0, room)}\x1b[K`);
    this.hasBar = true;
  }
}

function describe(done: number, total: number, rate: number): string {
  const amount = `${Math.floor((100 * done) / Math.max(1, total))}%  ${formatBytes(done)} of ${formatBytes(total)}`;
  if (!(rate > 0 && rate < Infinity)) return amount;
  const left = Math.ceil((total - done) / rate);
  return `${amount}  ${formatBytes(rate)}/s  ${Math.floor(left / 60)}:${zeroPad(left % 60, 2)} left`;
}
