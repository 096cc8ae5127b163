export interface Progress {
  /** More phases may be added. */
  readonly phase:
    | "download"
    | "convert"
    | "compare"
    | "run"
    | "calibrate"
    | "measure"
    | "quantize"
    | "checksum";
  /** What is being worked on, where the phase has several parts. */
  readonly item?: string;
  readonly bytesDone: number;
  readonly bytesTotal: number;
}

/** How a caller watches and stops an operation. */
export interface Supervision {
  readonly signal?: AbortSignal | undefined;
  readonly onProgress?: ((progress: Progress) => void) | undefined;
}
