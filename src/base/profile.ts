// Where a run's time goes. The totals are the process's, so jobs that run at once are counted together.

export const ACTIVITIES = ["planning", "reading", "computing", "writing", "flushing"] as const;
export type Activity = (typeof ACTIVITIES)[number];

/** In seconds that have elapsed. The activities add up to `seconds`. */
export interface Profile extends Readonly<Record<Activity, number>> {
  readonly seconds: number;
  readonly bottleneck: Activity;
}

/** Planning is all that nothing else claims. */
type Claimed = Exclude<Activity, "planning">;

const totals: Record<Claimed, number> = { reading: 0, computing: 0, writing: 0, flushing: 0 };
const waits = { reading: { count: 0, since: 0 }, flushing: { count: 0, since: 0 } };

export const clockSeconds = (): number => performance.now() / 1000;

export function spend(activity: Claimed, seconds: number): void {
  totals[activity] += seconds;
}

/** Waits that overlap count once. */
export async function waitingFor<T>(activity: keyof typeof waits, work: Promise<T>): Promise<T> {
  const wait = waits[activity];
  if (wait.count++ === 0) wait.since = clockSeconds();
  return work.finally(() => {
    if (--wait.count === 0) spend(activity, clockSeconds() - wait.since);
  });
}

export async function profiled<Result extends object>(
  isWanted: boolean | undefined,
  job: () => Promise<Result>,
): Promise<Result & { readonly profile?: Profile }> {
  if (!isWanted) return job();
  const [start, before] = [clockSeconds(), { ...totals }];
  const result = await job();
  const seconds = clockSeconds() - start;
  const since = (activity: Claimed): number => totals[activity] - before[activity];
  const [reading, computing, writing, flushing] = [
    since("reading"),
    since("computing"),
    since("writing"),
    since("flushing"),
  ];
  const times = {
    planning: Math.max(0, seconds - reading - computing - writing - flushing),
    reading,
    computing,
    writing,
    flushing,
  };
  const bottleneck = ACTIVITIES.reduce((most, activity) => (times[activity] > times[most] ? activity : most));
  return { ...result, profile: { seconds, ...times, bottleneck } };
}
