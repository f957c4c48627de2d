# Alert rules for Prometheus. Each job is one cluster, of which it may scrape several gateways.
# The rules that machines which are off would set off every night hold only in the open hours (availability.hours).
# Those about lost data and about folders with the policy always hold at all times.
groups:
  - name: lanstore
    rules:
      - alert: LanStoreNoMetrics
        expr: absent(lanstore_verdict)
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: No gateway gives metrics
          description: All nodes are off, the gateways are down, or the token has expired.

      - alert: LanStoreDataLost
        expr: max by (job) (lanstore_lost_packs) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Some files have lost too many shards
          description: No machine that is off would bring them back. "lanstore status" names the files.

      - alert: LanStoreDataUnreadable
        expr: |
          (
            max by (job) (lanstore_files{state="unreadable"}) > 0
            or max by (job) (lanstore_packs{state="unavailable"}) > 0
          )
          unless max by (job) (lanstore_lab_open) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Some files cannot be read
          description: See "lanstore status" for the machines to switch on.

      - alert: LanStoreAlwaysUnreadable
        expr: min by (job) (lanstore_always_tolerated_failures) < 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Files in a folder with the policy always cannot be read
          description: See "lanstore availability FOLDER" for the machines to switch on.

      - alert: LanStoreAlwaysWritesRefused
        expr: max by (job) (lanstore_always_writable) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A folder with the policy always takes no writes
          description: See "lanstore status" for the always-on machines that are down.

      - alert: LanStoreAlwaysBehind
        expr: min by (job) (lanstore_always_left_bytes) > 0
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: Data with the policy always has not reached the always-on machines for six hours
          description: It may be unreadable at night. See "lanstore status" for whether they have room.

      - alert: LanStoreAlwaysOnNodeDown
        expr: |
          max by (job, node) (lanstore_node_up) == 0
          and max by (job, node) (lanstore_node_always_on) == 1
          and on (job) count by (job) (lanstore_always_writable)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.node }} is to stay on, and is off'
          description: Folders with the policy always rely on it at night. Switch it on.

      - alert: LanStoreNoQuorum
        expr: |
          max by (job) (lanstore_has_leader) == 0
          unless max by (job) (lanstore_lab_open) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: There is no quorum, so nothing can be written
          description: See "lanstore status" for the machines to switch on.

      - alert: LanStoreWritesRefused
        expr: |
          max by (job) (lanstore_writable) == 0
          and max by (job) (lanstore_has_leader) == 1
          unless max by (job) (lanstore_lab_open) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Too few nodes are up for a write
          description: See "lanstore status" for the machines to switch on or add.

      - alert: LanStoreNoRedundancy
        expr: |
          min by (job) (lanstore_tolerated_failures) == 0
          unless max by (job) (lanstore_packs{state="unavailable"}) > 0
          unless max by (job) (lanstore_lab_open) == 0
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: One more failure makes files unreadable
          description: See "lanstore status" for whether that takes machines or a code with parity.

      # A weekend starts the 24 hours anew. A night must not, or they would never be over.
      - alert: LanStoreDegraded
        expr: |
          max by (job) (lanstore_packs{state="degraded"}) > 0
          unless max by (job) (max_over_time(lanstore_lab_open[22h])) == 0
        for: 24h
        labels:
          severity: warning
        annotations:
          summary: Packs have been short of shards for a day
          description: Switch on the machines that are off, or remove those that are gone for good.

      - alert: LanStoreRepairStalled
        expr: |
          max by (job) (lanstore_repair_left_bytes) > 0
          and max by (job) (lanstore_repair_bytes_per_second) == 0
          and max by (job) (lanstore_has_leader) == 1
          unless max by (job) (lanstore_lab_open) == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: Repair has work, and has done none for an hour
          description: The log of the leader says why.

      - alert: LanStoreDrainStuck
        expr: |
          max by (job) (lanstore_stranded_packs) > 0
          unless max by (job) (lanstore_lab_open) == 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: A drain has been stuck for an hour
          description: The other machines have no room, or an upload is unfinished. See "lanstore status".

      - alert: LanStoreOldDataLost
        expr: max by (job) (lanstore_lost_old_packs) > max by (job) (min_over_time(lanstore_lost_old_packs[1d]))
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Old versions or removed files have been lost within the last day
          description: Present files are not affected by this loss. See "lanstore events" for the machines.

      - alert: LanStoreDamagedShards
        expr: max by (job) (lanstore_shards{state="invalid"}) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: Damaged shards have not been rebuilt for an hour
          description: See "lanstore events" for the machine, whose disk may be failing.

      - alert: LanStoreNearlyFull
        expr: |
          sum by (job) (max by (job, node) (lanstore_node_used_bytes))
          > 0.85 * sum by (job) (max by (job, node) (lanstore_node_capacity_bytes))
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The disks are more than 85% full
          description: Add a machine, raise --capacity, or remove files.

      - alert: LanStoreFull
        expr: |
          max by (job) (lanstore_available_bytes) < 8 * 1024 * 1024
          and max by (job) (lanstore_writable) == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Less than 8 MiB more fits
          description: Add a machine, raise --capacity, or remove files.

      - alert: LanStoreNodeMissing
        expr: min by (job, node) (lanstore_node_absent_seconds) > 3 * 86400
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.node }} has been off for more than three days'
          description: Switch it on, or run "lanstore node remove" if it is gone for good.
