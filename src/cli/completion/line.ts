/** A command line as far as it is typed. Nothing in it is expanded or run. */
export interface TypedLine {
  /** The finished words, without their quotes. */
  words: string[];
  /** The word at the cursor, which may be empty. */
  current: string;
  /** The quote that is still open. */
  quote: "'" | '"' | undefined;
  /** Whether the line ends in a backslash, which will apply to the next character. */
  isEscaping: boolean;
}

/**
 * Splits a line by the shell's quoting rules. `escapedInSingleQuotes` is for fish, which alone
 * reads `\'` and `\\` as escapes there.
 */
export function splitLine(text: string, escapedInSingleQuotes = ''): TypedLine {
  const words: string[] = [];
  let word: string | undefined = undefined;
  let quote: TypedLine['quote'] = undefined;
  let isEscaping = false;
  for (const character of text) {
    if (isEscaping) {
      const escaped: string = quote === "'" ? escapedInSingleQuotes : '$`"\\\n';
      const isEscaped: boolean = quote === undefined || escaped.includes(character);
      if (!isEscaped || character !== '\n')
        word = `${word ?? ''}${isEscaped ? '' : '\\'}${character}`;
      isEscaping = false;
    } else if (character === '\\' && (quote !== "'" || escapedInSingleQuotes)) {
      isEscaping = true;
    } else if (character === quote) {
      quote = undefined;
    } else if (!quote && (character === "'" || character === '"')) {
      word = word ?? '';
      quote = character;
    } else if (!quote && ' \t\n'.includes(character)) {
      if (word !== undefined) words.push(word);
      word = undefined;
    } else {
      word = (word ?? '') + character;
    }
  }
  return { words, current: word ?? '', quote, isEscaping };
}

/**
 * What to type after the line so that bash reads `rest`, or undefined if nothing would do. Bash
 * inserts a reply as it is, so this is all that keeps a file's name from being run.
 */
export function continueInBash({ quote, isEscaping }: TypedLine, rest: string): string | undefined {
  const typed =
    quote === "'"
      ? rest.replaceAll("'", "'\\''")
      : quote === '"'
        ? rest.replace(/[$`"\\]/g, '\\$&').replaceAll('!', '"\\!"')
        : rest.replace(/[^\w%+,./\P{ASCII}-]/gu, '\\$&');
  // Bash closes the quote itself, unless the reply ends in one.
  const closed = quote && typed.endsWith(quote) ? typed + quote : typed;
  if (!isEscaping) return closed;
  return closed.startsWith('\\') ? closed.slice(1) : undefined;
}
