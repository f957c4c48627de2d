{
  "targets": [
    {
      "target_name": "offload",
      "sources": ["offload.c"],
      "cflags": ["-Wall", "-Wextra"]
    }
  ]
}
