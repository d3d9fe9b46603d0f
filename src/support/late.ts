/**
 * Code that is loaded at its first use, so that mounting need not wait for it. A daemon loads all of it soon afterwards,
 * because an upgrade may remove its files. Even to import a loaded module again, Node looks for its file.
 */
const loaders: (() => Promise<unknown>)[] = [];

/** For code that a mount needs from its start, or never. */
export function once<T>(load: () => Promise<T>): () => Promise<T> {
  let loading: Promise<T> | undefined;
  return () => (loading ??= load());
}

export function late<T>(load: () => Promise<T>): () => Promise<T> {
  const loader = once(load);
  loaders.push(loader);
  return loader;
}

/** One at a time, so that other work goes on in between. That includes what these modules load late in their turn. */
export async function loadAllLate(): Promise<void> {
  for (const load of loaders) await load();
}
