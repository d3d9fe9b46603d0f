/** A sentence and a space that offer the choice nearest to a misspelt word; nothing if none is near. */
export function didYouMean(word: string, choices: readonly string[]): string {
  const typed = word.toLowerCase();
  let nearest: string | undefined;
  let least = Math.max(1, Math.min(3, Math.floor(typed.length / 3))) + 1;
  for (const choice of choices) {
    const distance = Math.abs(choice.length - typed.length) < least ? editDistance(typed, choice) : least;
    if (distance < least) [nearest, least] = [choice, distance];
  }
  return nearest === undefined ? '' : `Did you mean "${nearest}"? `;
}

/** The fewest insertions, deletions, replacements and swaps of neighbours that turn `a` into `b`. */
function editDistance(a: string, b: string): number {
  const width = b.length + 1;
  const distances: number[] = [];
  const at = (i: number, j: number): number => distances[i * width + j] as number;
  for (let i = 0; i <= a.length; i++) {
    for (let j = 0; j <= b.length; j++) {
      if (i === 0 || j === 0) {
        distances.push(i + j);
        continue;
      }
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const replaced = at(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]);
      distances.push(Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, replaced, isSwap ? at(i - 2, j - 2) + 1 : Infinity));
    }
  }
  return at(a.length, b.length);
}
