/** The `completion` command. Its scripts call it back with the hidden `--answer` at each Tab. */
import { Argument } from 'commander';
import { SCRIPTS, type Shell } from '../../completion/scripts.js';
import type { CliCommand } from '../../options/cli-command.js';
import { write } from '../../output/output.js';

export function addCompletionCommand(program: CliCommand): void {
  program
    .subcommand('completion', "print a shell's script for tab completion")
    .examples(
      'lanstore completion bash > ~/.local/share/bash-completion/completions/lanstore',
      'source <(lanstore completion zsh)',
      'lanstore completion fish > ~/.config/fish/completions/lanstore.fish',
    )
    .addArgument(new Argument('<shell>', 'the shell').choices(Object.keys(SCRIPTS)))
    .hiddenFlag('--answer')
    .action(async (shell: Shell, flags: { answer?: boolean }) => {
      if (!flags.answer) return write(SCRIPTS[shell]);
      const { answer } = await import('../../completion/answer.js');
      const { LANSTORE_LINE = '', LANSTORE_WORD = '' } = process.env;
      await write(await answer(program, shell, LANSTORE_LINE, LANSTORE_WORD));
    });
}
