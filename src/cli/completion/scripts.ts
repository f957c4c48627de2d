/**
 * The scripts know no command: they ask the program at each Tab, so they never go stale. The line
 * goes in a variable, since it may hold a token and arguments show in the process list.
 *
 * The answer's first line is `words`, `files` or `folders`. The shell completes the last two itself.
 * After `words` comes one candidate a line, for zsh and fish with a tab and a description.
 */
export const SCRIPTS = {
  bash: `_lanstore() {
  local kind reply
  COMPREPLY=()
  {
    read -r kind
    while IFS= read -r reply; do COMPREPLY+=("$reply"); done
  } < <(LANSTORE_LINE=\${COMP_LINE:0:COMP_POINT} LANSTORE_WORD=$2 lanstore completion bash --answer 2>/dev/null </dev/null)
  case $kind in
    files) compopt -o default ;;
    folders) compopt -o dirnames ;;
    words) [[ \${COMPREPLY[0]-} != */ ]] || compopt -o nospace ;;
  esac
  return 0
}
complete -F _lanstore lanstore
`,
  zsh: `#compdef lanstore
_lanstore() {
  local -a lines described folders
  local line="\${words[1,CURRENT-1]} $QIPREFIX$IPREFIX$PREFIX" value
  lines=("\${(@f)$(LANSTORE_LINE=$line lanstore completion zsh --answer 2>/dev/null </dev/null)}")
  compset -P 1 '--[a-z-]##='
  case $lines[1] in
    files) _files ;;
    folders) _files -/ ;;
    words)
      for line in "\${(@)lines[2,-1]}"; do
        value=\${line%%$'\\t'*}
        if [[ $value == */ ]]; then
          folders+=("$value")
        else
          value=\${\${value//\\\\/\\\\\\\\}//:/\\\\:}
          line=\${line#*$'\\t'}
          described+=("$value\${line:+:$line}")
        fi
      done
      compadd -S '' -a folders
      _describe lanstore described
      (( compstate[nmatches] ))
      ;;
  esac
}
if [[ $funcstack[1] == _lanstore ]]; then _lanstore "$@"; else compdef _lanstore lanstore; fi
`,
  fish: `function __lanstore
    set -lx LANSTORE_LINE (commandline --cut-at-cursor --current-process | string collect)
    set -l lines (lanstore completion fish --answer 2>/dev/null </dev/null)
    set -l token (commandline --cut-at-cursor --current-token)
    set -l option (string match --regex -- '^--[a-z-]+=' "$token")
    set -l path (string replace --regex -- '^--[a-z-]+=' '' "$token")
    switch "$lines[1]"
        case files
            string join -- \\n "$option"(complete --do-complete "__lanstore_path $path")
        case folders
            string match -- '*/' "$option"(complete --do-complete "__lanstore_path $path")
        case words
            string join -- \\n "$option"$lines[2..]
    end
end
complete --command lanstore --no-files --arguments '(__lanstore)'
`,
};

export type Shell = keyof typeof SCRIPTS;
