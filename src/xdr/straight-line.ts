/**
 * Gives a struct a codec with one statement for each field. A loop over the fields would be shared by every struct, so V8
 * could never learn their shapes, and would look each field up by its name.
 */
import type { Codec, Fields } from './index.js';

type Value = Record<string, unknown>;

/** The code holds nothing but the names that the program has declared. */
function compile(fields: Fields): Codec<Value> {
  const members = Object.keys(fields).map((name, index) => ({ key: JSON.stringify(name), codec: `codec${index}` }));
  const encoding = members.map(({ key, codec }) => `${codec}.encode(writer, value[${key}]);`).join('');
  const decoding = members.map(({ key, codec }) => `${key}: ${codec}.decode(reader)`).join();
  const source = `return { encode(writer, value) { ${encoding} }, decode: (reader) => ({ ${decoding} }) };`;
  return new Function(...members.map(({ codec }) => codec), source)(...Object.values(fields));
}

/** It is compiled at its first use, because a mount never uses most of them. */
export function straightLine(fields: Fields): Codec<Value> {
  let made: Codec<Value> | undefined;
  const compiled = (): Codec<Value> => (made ??= Object.assign(codec, compile(fields)));
  const codec: Codec<Value> = {
    encode: (writer, value) => compiled().encode(writer, value),
    decode: (reader) => compiled().decode(reader),
  };
  return codec;
}
