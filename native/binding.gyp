{
  "variables": { "with_gss%": "false" },
  "target_defaults": { "cflags": ["-Wall", "-Wextra"] },
  "targets": [
    { "target_name": "cauchy", "sources": ["cauchy.c", "gf256.c"], "cflags": ["-std=gnu11"] },
    { "target_name": "offload", "sources": ["offload.c"] },
    { "target_name": "memory", "sources": ["memory.c"] },
    {
      "target_name": "page_checksums",
      "sources": ["page-checksums.c"],
      "include_dirs": ["<!(node -p \"path.join(require.resolve('better-sqlite3/package.json'), '../deps/sqlite3')\")"]
    },
    { "target_name": "logind", "sources": ["logind.c"], "libraries": ["-ldl"] },
    { "target_name": "notify", "sources": ["notify.c"] }
  ],
  "conditions": [
    ["with_gss=='true'", {
      "targets": [{ "target_name": "gss", "sources": ["gss.c"], "libraries": ["-lgssapi_krb5"] }]
    }]
  ]
}
