/** The daemon's end of one agent (see agent-main.ts): starts the process when needed, and asks one thing at a time. */
import type { ChildProcess } from 'node:child_process';
import { forkProgram } from '../../handover/program.js';
import { type Deferred, deferred, ignore, Mutex, within } from '../../support/async.js';
import type { AgentAnswers, AgentReply, AgentRequest } from './agent-main.js';
import { KerberosError } from './errors.js';

const PROGRAM = 'dist/kerberos-agent.js';

/** The library gives a KDC 10 s before it tries the next one. */
const PATIENCE_MS = 15_000;

const SHARED_VARIABLES = ['KRB5_CONFIG', 'LD_LIBRARY_PATH'];
/** These name the credentials of whoever mounted. */
const PERSONAL_VARIABLES = ['KRB5CCNAME', 'KRB5_CLIENT_KTNAME'];

export class Agent {
  readonly #turn = new Mutex();
  #child: ChildProcess | undefined;
  #awaited: Deferred<AgentReply> | undefined;

  constructor(
    private readonly uid: number,
    private readonly gid: number,
  ) {}

  ask<Kind extends keyof AgentAnswers>(request: AgentRequest & { kind: Kind }): Promise<AgentAnswers[Kind]> {
    return this.#turn.run(async () => {
      this.#child ??= this.#start();
      this.#awaited = deferred();
      this.#child.send?.(request, ignore);
      const silence = (): Error => new KerberosError('silentKdc', `no KDC answered in ${PATIENCE_MS / 1000} s`);
      const reply = await within(PATIENCE_MS, this.#awaited.promise, silence).catch((error: unknown) => {
        this.stop();
        throw error;
      });
      if ('fault' in reply) throw new KerberosError(reply.fault, reply.message);
      return reply.answer as AgentAnswers[Kind];
    });
  }

  abandon(id: number): void {
    this.#child?.send?.({ id, kind: 'abandon' } satisfies AgentRequest, ignore);
  }

  /** The next question starts another process. */
  stop(why: string = 'it was stopped'): void {
    this.#child?.kill('SIGKILL');
    this.#child = undefined;
    this.#awaited?.resolve({ fault: 'failed', message: `the process that reads tickets failed: ${why}` });
  }

  #start(): ChildProcess {
    const names = [...SHARED_VARIABLES, ...(this.uid === process.geteuid?.() ? PERSONAL_VARIABLES : [])];
    const child = forkProgram(PROGRAM, [String(this.uid), String(this.gid)], {
      argv0: 'pnfs-kerberos-agent',
      // The library looks in the home directory, which may be on the very mount that waits for it.
      env: { ...Object.fromEntries(names.map((name) => [name, process.env[name]])), HOME: '/' },
      cwd: '/',
      serialization: 'advanced',
    });
    const isCurrent = (): boolean => this.#child === child;
    child.on('message', (reply: AgentReply) => isCurrent() && this.#awaited?.resolve(reply));
    child.on('error', (error) => isCurrent() && this.stop(error.message));
    child.on('disconnect', () => isCurrent() && this.stop('it ended'));
    child.unref();
    child.channel?.unref();
    return child;
  }
}
