/** How an NFSv4 operation is declared, and how a request for it is built. */
import type * as xdr from '../../xdr/index.js';
import type { StatusName } from './status.js';

export interface OperationSpec<Args, Result> {
  readonly number: number;
  readonly args: xdr.Codec<Args>;
  readonly result: xdr.Codec<Result>;
  /** What follows a failing status, for the few that carry something. */
  readonly failures?: { readonly [Name in StatusName]?: xdr.Codec<unknown> };
  /** Doing it twice is not the same as doing it once, so the server is asked to cache the reply. */
  readonly mutates?: boolean;
}

/** One operation of a compound, with its arguments. */
export interface Request<Result = unknown> {
  readonly name: string;
  readonly spec: OperationSpec<unknown, unknown>;
  readonly args: unknown;
  readonly isOptional?: boolean;
  /** Never set: it carries the type of the result. */
  readonly resultType?: Result;
}

/** Its failure is not the compound's: its result, and those of all that follow it, are then undefined. */
export const optional = <Result>(request: Request<Result>): Request<Result | undefined> => ({
  ...request,
  isOptional: true,
});

export type Results<Requests extends readonly Request[]> = {
  -readonly [Index in keyof Requests]: Requests[Index] extends Request<infer Result> ? Result : never;
};

export type Specs = Record<string, OperationSpec<unknown, unknown>>;
export type ArgsOf<Spec extends Specs[string]> = xdr.Infer<Spec['args']>;
export type ResultOf<Spec extends Specs[string]> = xdr.Infer<Spec['result']>;

export type Builders<Table extends Specs> = {
  readonly [Name in keyof Table]: (args: ArgsOf<Table[Name]>) => Request<ResultOf<Table[Name]>>;
};

/** One function an operation, that makes a Request of its arguments. */
export function buildersOf<Table extends Specs>(table: Table): Builders<Table> {
  const builders = Object.entries(table).map(([name, spec]) => [name, (args: unknown) => ({ name, spec, args })]);
  return Object.fromEntries(builders) as Builders<Table>;
}
