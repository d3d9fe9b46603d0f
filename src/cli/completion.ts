/** `pnfs-mount completion SHELL`. The scripts are made from the declarations of the commands, so they cannot drift. */
import type { Command } from 'commander';
import { RULES } from '../mount/options/table.js';

const flagsOf = (command: Command): string[] =>
  command
    .createHelp()
    .visibleOptions(command)
    .flatMap(({ long }) => long ?? []);

const namesOf = (command: Command): string[] => [command.name(), ...command.aliases()];

const MOUNT_OPTIONS = [...RULES]
  .filter(([, { treatment }]) => treatment === 'honoured')
  .map(([name, { takesValue }]) => (takesValue ? `${name}=` : name))
  .join(' ');

const bash = (program: Command): string => `_pnfs_mount() {
  local word=\${COMP_WORDS[COMP_CWORD]} start=$COMP_CWORD flags
  case \${COMP_WORDS[1]} in
${program.commands.map((command) => `    ${namesOf(command).join('|')}) flags='${flagsOf(command).join(' ')}' ;;`).join('\n')}
    *) flags='${flagsOf(program).join(' ')}' ;;
  esac
  COMPREPLY=()
  # bash cuts a list of options into words at each = and :.
  while [[ $word == *,* && \${COMP_WORDS[start - 1]} == [=:] ]] && ((start > 2)); do ((start -= 2)); done
  if [[ \${COMP_WORDS[start - 1]} == -o || \${COMP_WORDS[start - 1]} == --options ]]; then
    local last=\${word##*,}
    COMPREPLY=($(compgen -P "\${word%"$last"}" -W '${MOUNT_OPTIONS}' -- "$last"))
    compopt -o nospace 2>/dev/null
  elif [[ $word == -* ]]; then
    COMPREPLY=($(compgen -W "$flags" -- "$word"))
  elif ((COMP_CWORD == 1)); then
    COMPREPLY=($(compgen -W '${program.commands.map((command) => command.name()).join(' ')}' -- "$word"))
  fi
  return 0
}
complete -o default -F _pnfs_mount pnfs-mount`;

const zsh = (program: Command): string => `(( $+functions[compdef] )) || { autoload -U compinit && compinit }
autoload -U +X bashcompinit && bashcompinit
${bash(program)}`;

/** What has been typed of a list, up to its last comma. */
const FISH_EARLIER_OPTIONS = `(commandline -ct | string replace -ra '^-o|^--options=|[^,]*$' '')`;

function fish(program: Command): string {
  const quoted = (text: string): string => `'${text.replace(/['\\]/g, '\\$&')}'`;
  const within = (...commands: Command[]): string =>
    `__fish_seen_subcommand_from ${commands.flatMap(namesOf).join(' ')}`;
  const flags = (command: Command, when: string): string[] =>
    flagsOf(command).map((flag) => `-n ${quoted(when)} -l ${flag.slice(2)}`);
  return [
    `-s o -l options -x -a ${quoted(`${FISH_EARLIER_OPTIONS}{${MOUNT_OPTIONS.replaceAll(' ', ',')}}`)}`,
    ...flags(program, `not ${within(...program.commands)}`),
    ...program.commands.flatMap((command) => [
      `-n __fish_use_subcommand -f -a ${command.name()} -d ${quoted(command.description())}`,
      ...flags(command, within(command)),
    ]),
  ]
    .map((rule) => `complete -c pnfs-mount ${rule}`)
    .join('\n');
}

export const COMPLETIONS = { bash, zsh, fish };
