{
  "target_defaults": { "cflags": ["-Wall", "-Wextra"] },
  "targets": [
    { "target_name": "offload", "sources": ["offload.c"] },
    { "target_name": "memory", "sources": ["memory.c"] }
  ]
}
