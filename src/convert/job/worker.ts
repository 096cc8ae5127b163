// Which of a job's workers this process is: from `--worker I/N`, or from the scheduler that started it.
import { ShardsmithError } from "../../base/errors.js";

export interface Worker {
  /** From 0. */
  readonly index: number;
  readonly count: number;
}

const ALONE: Worker = { index: 0, count: 1 };

export function parseWorker(text: unknown): Worker | undefined {
  const [, index, count] = (typeof text === "string" && /^(\d{1,9})\/(\d{1,9})$/.exec(text)) || [];
  return Number(index) < Number(count) ? { index: Number(index), count: Number(count) } : undefined;
}

export function workerOf(
  { worker, distributed }: { worker?: string | undefined; distributed?: boolean | undefined },
  notices: string[],
): Worker {
  if (worker !== undefined && distributed)
    throw new ShardsmithError(
      "bad-option",
      "--worker and --distributed both say which worker this is. Give one.",
    );
  return distributed ? scheduledWorker(process.env, notices) : (parseWorker(worker) ?? ALONE);
}

/**
 * The variables of each scheduler, innermost first: torchrun and mpirun are started by the others, and inherit theirs.
 * The first of `counts` that is set is used.
 */
const SCHEDULERS = [
  { name: "torchrun", index: "RANK", counts: ["WORLD_SIZE"] },
  { name: "Open MPI", index: "OMPI_COMM_WORLD_RANK", counts: ["OMPI_COMM_WORLD_SIZE"] },
  { name: "Slurm", index: "SLURM_PROCID", counts: ["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"] },
  { name: "Kubernetes", index: "JOB_COMPLETION_INDEX", counts: ["JOB_COMPLETIONS", "WORLD_SIZE"] },
] as const;

type Environment = Readonly<Record<string, string | undefined>>;

/** Each element of a Slurm array may run several tasks. */
export function scheduledWorker(env: Environment, notices: string[]): Worker {
  const [element, task] = [arrayElement(env), scheduledTask(env, notices)];
  if (!element && !task) {
    throw refusal(
      "No scheduler's variables are set. It must run under srun, a Slurm array, torchrun, mpirun or a Kubernetes indexed Job",
    );
  }
  const [outer, inner] = [element ?? ALONE, task ?? ALONE];
  return { index: outer.index * inner.count + inner.index, count: outer.count * inner.count };
}

function scheduledTask(env: Environment, notices: string[]): Worker | undefined {
  const scheduler = SCHEDULERS.find(({ index }) => env[index]);
  if (!scheduler) return undefined;
  const counted = scheduler.counts.find((name) => env[name]);
  const isBatchScript = scheduler.name === "Slurm" && env.SLURM_JOB_ID && !env.SLURM_STEP_ID;
  if (!counted && scheduler.name === "Slurm" && env.SLURM_PROCID === "0") return ALONE; // No number of tasks was asked for.
  if (!counted)
    throw refusal(
      `${scheduler.index} is set, but not ${scheduler.counts[0]}. Set that to the number of workers`,
    );
  const worker = parseWorker(`${env[scheduler.index]}/${env[counted]}`);
  if (!worker)
    throw refusal(`${scheduler.index}=${env[scheduler.index]} is not one of ${counted}=${env[counted]}`);
  if (isBatchScript && worker.count > 1)
    notices.push(
      `This is not a Slurm step. If the script runs once, put srun before the command to start all ${worker.count} workers.`,
    );
  return worker;
}

function arrayElement(env: Environment): Worker | undefined {
  if (!env.SLURM_ARRAY_TASK_ID) return undefined;
  const [id, count, first = 0, last, step = 1] = ["ID", "COUNT", "MIN", "MAX", "STEP"].map((name) => {
    const text = env[`SLURM_ARRAY_TASK_${name}`];
    return text ? Number(text) : undefined;
  });
  const spanned = last === undefined ? count : (last - first) / step + 1;
  const element = parseWorker(`${(Number(id) - first) / step}/${spanned}`);
  if (element && spanned === (count ?? spanned)) return element;
  throw refusal("The Slurm array's indices are not evenly spaced, or its SLURM_ARRAY_TASK_COUNT is not set");
}

function refusal(cause: string): ShardsmithError {
  return new ShardsmithError(
    "bad-option",
    `--distributed cannot tell which worker this is. ${cause}, or use --worker I/N.`,
  );
}
