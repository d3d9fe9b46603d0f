export const rounded = (value) =>
  value >= 100 ? Math.round(value).toLocaleString('en') : String(Number(value.toPrecision(3)));

const spread = ({ median, low, high }) => `${rounded(median)} (${rounded(low)} to ${rounded(high)})`;

function formatSide(name, side, unit) {
  const cpu = side.cpuPerGiB === undefined ? '' : `, ${rounded(side.cpuPerGiB)} CPU s/GiB`;
  const loop = side.loopPerGiB === undefined ? '' : ` (${rounded(side.loopPerGiB)} in the daemon's first thread)`;
  const memory = side.memoryMiB === undefined ? '' : `, ${rounded(side.memoryMiB)} MiB of memory`;
  return `    ${name}: ${spread(side)} ${unit}${cpu}${loop}${memory}`;
}

export function formatRow({ work, baseline, unit, ours, theirs, ratio, figure, target, isMet }) {
  const bound = target?.atLeast === undefined ? `at most ${target?.atMost}` : `at least ${target.atLeast}`;
  const verdict = target === undefined ? '' : `; target ${bound}: ${isMet ? 'met' : 'MISSED'}`;
  if (ratio === undefined) return `${work}: ${rounded(figure)} ${unit}${baseline ? ` (${baseline})` : ''}${verdict}`;
  return [
    `${work}: ratio ${spread(ratio)}${verdict}`,
    formatSide('measured', ours, unit),
    formatSide(baseline, theirs, unit),
  ].join('\n');
}
