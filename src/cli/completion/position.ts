import type { Argument, Command, Option } from 'commander';

/** Where the word at the cursor stands in the program's grammar. */
export interface CursorPosition {
  command: Command;
  /** The option or argument that would get the word as its value. */
  parameter: Option | Argument | undefined;
  /** Whether the word may name a subcommand, and whether it may name an option. */
  takesCommand: boolean;
  takesOption: boolean;
  /** The word, without a leading `--option=`. */
  typed: string;
}

function optionNamed(command: Command, word: string): Option | undefined {
  return command.options.find(({ short, long }) => word === short || word === long);
}

/** `words` are those between the program's name and the current one. */
export function findPosition(program: Command, words: string[], current: string): CursorPosition {
  let command = program;
  let operands = 0;
  let takesOption = true;
  let waiting: Option | undefined;
  for (const word of words) {
    const isOption = takesOption && /^-./.test(word);
    if (waiting && (waiting.required || !isOption)) {
      waiting = undefined;
    } else if (isOption) {
      const option = optionNamed(command, word);
      waiting = option?.required || option?.optional ? option : undefined;
      takesOption = word !== '--';
    } else if (operands > 0 || command.commands.length === 0) {
      operands++;
    } else if (word !== 'help') {
      const next = command.commands.find((one) => [one.name(), ...one.aliases()].includes(word));
      if (next) command = next;
      else operands++;
    }
  }
  const value = { command, takesCommand: false, takesOption: false };
  if (waiting && (waiting.required || !current.startsWith('-')))
    return { ...value, parameter: waiting, typed: current };
  const [, name, typed] = /^(--[a-z-]+)=(.*)$/s.exec(current) ?? [];
  if (takesOption && name !== undefined && typed !== undefined)
    return { ...value, parameter: optionNamed(command, name), typed };
  const last = command.registeredArguments.at(-1);
  const parameter = command.registeredArguments[operands] ?? (last?.variadic ? last : undefined);
  return { command, parameter, takesCommand: operands === 0, takesOption, typed: current };
}
