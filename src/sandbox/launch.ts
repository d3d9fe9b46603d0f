/** Starts the sandbox in a process of its own, so that a mount and its server never wait for one event loop. */
import { fork } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Endpoint } from '../rpc/address.js';
import { type Deferred, deferred } from '../support/async.js';
import type { Config } from './config.js';
import type { controlsOf } from './controls.js';

export interface Order {
  readonly id: number;
  readonly name: string;
  readonly args: readonly unknown[];
}

export interface Answer {
  readonly id: number;
  readonly value?: unknown;
  readonly failure?: string;
}

/** `host` and `port` are the MDS's. */
export interface Description extends Endpoint {
  /** Where the bytes are. It goes with the sandbox. */
  readonly directory: string;
  readonly exportPath: string;
  /** What to mount, and with which options. */
  readonly source: string;
  readonly mountOptions: readonly string[];
  readonly servers: Readonly<Record<string, readonly Endpoint[]>>;
  readonly info: Readonly<Record<string, unknown>>;
  readonly controlNames: readonly string[];
}

type Remote<Controls> = {
  readonly [Name in keyof Controls]: Controls[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never;
};

export type RunningSandbox = Description &
  Remote<ReturnType<typeof controlsOf>> & {
    readonly pid: number | undefined;
    /** Resolves when the process has ended, for whatever reason. */
    readonly ended: Promise<void>;
    stop(): Promise<void>;
  };

export interface SandboxProcess {
  /** Starts an empty cluster, to which all orders then go. The files of earlier ones stay until the process ends. */
  start(config?: Partial<Config>): Promise<RunningSandbox>;
  /** Whether it keeps the process that started it from ending, as it does at first. */
  setNeeded(isNeeded: boolean): void;
}

export const launchSandbox = (config?: Partial<Config>, env = process.env): Promise<RunningSandbox> =>
  launchSandboxProcess(env).start(config);

export function launchSandboxProcess(env: NodeJS.ProcessEnv): SandboxProcess {
  // Detached, so that Ctrl-C at a terminal does not end it before what is mounted on it has been flushed.
  const child = fork(fileURLToPath(new URL('main.js', import.meta.url)), {
    env,
    execArgv: [],
    detached: true,
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  const answerById = new Map<number, Deferred<unknown>>();
  const ended = deferred();
  let nextId = 0;
  child.on('message', ({ id, value, failure }: Answer) => {
    if (failure === undefined) answerById.get(id)?.resolve(value);
    else answerById.get(id)?.reject(new Error(failure));
    answerById.delete(id);
  });
  const onEnd = (): void => {
    for (const answer of answerById.values()) answer.reject(new Error('the sandbox has ended'));
    ended.resolve();
  };
  child.on('exit', onEnd).on('error', onEnd);

  const order = (name: string, ...args: unknown[]): Promise<unknown> => {
    const answer = deferred<unknown>();
    answerById.set(nextId, answer);
    child.send({ id: nextId++, name, args }, (error) => error && answer.reject(new Error('the sandbox has ended')));
    return answer.promise;
  };
  const stop = (): Promise<void> => {
    child.kill();
    return ended.promise;
  };
  const start = async (config: Partial<Config> = {}): Promise<RunningSandbox> => {
    try {
      const description = (await order('start', config)) as Description;
      const controls = description.controlNames.map((name) => [name, order.bind(undefined, name)]);
      return { ...Object.fromEntries(controls), ...description, pid: child.pid, ended: ended.promise, stop };
    } catch (error) {
      await stop();
      throw error;
    }
  };
  const setNeeded = (isNeeded: boolean): void => {
    for (const handle of [child, child.channel]) handle?.[isNeeded ? 'ref' : 'unref']();
  };
  return { start, setNeeded };
}
