/** Names the files that a dead daemon has left unsaved, from its records alone: for when their server stays away. */
import type { Ledger } from '../../handover/ledger.js';
import type { InheritedWrite } from '../../pnfs/unsafe-write.js';

export function unsavedPathsIn(ledger: Ledger, writes: readonly InheritedWrite[]): string[] {
  const handles = new Set(writes.flatMap(({ row }) => (row.isRemoved ? [] : [row.value.handle])));
  const lost = ledger.lostPaths.peekInherited();
  if (handles.size === 0) return lost;
  const nodesByHandle = new Map(ledger.descriptors.peekInherited().map(({ handle, node }) => [handle, node]));
  const namesByNode = new Map(ledger.names.peekInherited().map((name) => [name.node, name]));
  const pathOf = (handle: number): string => {
    const steps = new Set<{ readonly name: Buffer }>();
    let step = namesByNode.get(nodesByHandle.get(handle) ?? 0);
    for (; step !== undefined && !steps.has(step); step = namesByNode.get(step.parent)) steps.add(step);
    return (
      Array.from(steps, ({ name }) => name)
        .reverse()
        .join('/') || 'a file whose name is not known'
    );
  };
  return [...new Set([...lost, ...Array.from(handles, pathOf)])];
}
