# Scrape each network's daemons as one job, whose name begins with "geminet".
# Standbys mirror the plan, so its alerts read only the leader, and name the job and no instance.
groups:
  - name: geminet-network
    rules:
      - alert: GeminetOverload
        expr: max by (job) (geminet_mlu and on (job, instance) geminet_leader == 1) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The plan loads a link to {{ $value | humanizePercentage }} of its capacity.
          runbook: docs/runbook.md#mlu-above-1

      - alert: GeminetPriorityOverload
        expr: |
          max by (job, class) (
            geminet_class_mlu{class!="default"} and on (job, instance) geminet_leader == 1
          ) > 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The class {{ $labels.class }} does not fit, even if all below it is dropped.
          runbook: docs/runbook.md#mlu-above-1

      # Not once a link is overloaded already, which GeminetOverload says.
      - alert: GeminetOverloadAfterFailure
        expr: |
          max by (job) (
            geminet_mlu_after_failure > 1
            and on (job, instance) geminet_mlu <= 1
            and on (job, instance) geminet_leader == 1
          )
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: One failure would load a link to {{ $value | humanizePercentage }}.
          runbook: docs/runbook.md#mlu-above-1

      - alert: GeminetUnroutableDemand
        expr: max by (job) (geminet_unroutable_demand and on (job, instance) geminet_leader == 1) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No path can carry {{ $value | humanize }}bit/s of traffic.
          runbook: docs/runbook.md#traffic-is-unroutable

      # Not `reported`: whoever said that the link is down knows already.
      - alert: GeminetLinkFault
        expr: |
          max by (job, fault) (
            geminet_link_faults{fault!="reported"} and on (job, instance) geminet_leader == 1
          ) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Directed links out of use as {{ $labels.fault }}: {{ $value }}."
          runbook: docs/runbook.md#a-link-failed

      - alert: GeminetLinkWarning
        expr: |
          max by (job, warning) (geminet_link_warnings and on (job, instance) geminet_leader == 1) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Directed links in use with {{ $labels.warning }}: {{ $value }}."
          runbook: docs/runbook.md#a-link-needs-attention

      - alert: GeminetMostLinksSilent
        expr: |
          max by (job) (
            geminet_doubts{kind="links_silent"} and on (job, instance) geminet_leader == 1
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: Most links stopped passing probes at once. The plan still uses them.
          runbook: docs/runbook.md#most-links-are-silent

      - alert: GeminetLinkStateLost
        expr: |
          max by (job) (
            geminet_doubts{kind="link_state_lost"} and on (job, instance) geminet_leader == 1
          ) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No BGP peer gives the link state, so failures go unseen.
          runbook: docs/runbook.md#a-bgp-session-is-down

      - alert: GeminetBgpPeerDown
        expr: |
          max by (job) (
            geminet_bgp_peers{state="down"} and on (job, instance) geminet_leader == 1
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "BGP peers without a session: {{ $value }}."
          runbook: docs/runbook.md#a-bgp-session-is-down

      # The daemon's --stale-after says how old is stale.
      - alert: GeminetStaleInputs
        expr: |
          max by (job) (
            geminet_doubts{kind="stale_demands"} and on (job, instance) geminet_leader == 1
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Traffic matrices have stopped coming.
          runbook: docs/runbook.md#inputs-are-stale

      - alert: GeminetDoubtfulInputs
        expr: |
          max by (job) (
            (geminet_doubts{kind!~"stale_demands|links_silent|link_state_lost"} or geminet_held_updates)
            and on (job, instance) geminet_leader == 1
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last matrix or topology looks wrong, or is being held.
          runbook: docs/runbook.md#a-matrix-or-a-topology-is-wrong

      # Summed over states, since a switch that is being retried moves between them.
      - alert: GeminetSwitchOutOfStep
        expr: |
          sum by (job) (
            geminet_switches{state!~"in_sync|shadow"} and on (job, instance) geminet_leader == 1
          ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Switches that do not hold the plan: {{ $value }}."
          runbook: docs/runbook.md#a-switch-is-out-of-step

  - name: geminet-solver
    rules:
      # Longer than its window, so that one slow solve does not fire it.
      - alert: GeminetSlowSolves
        expr: |
          histogram_quantile(0.9, sum by (job, le) (
            rate(geminet_solve_duration_seconds_bucket[15m])
            and on (job, instance) geminet_leader == 1
          )) > 10
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of solves take more than 10 s.
          runbook: docs/runbook.md#solves-are-slow-or-failing

      # A solve that failed, or that does not end.
      - alert: GeminetPlanBehind
        expr: |
          max by (job) (
            geminet_input_revision > geminet_plan_revision
            and geminet_input_revision offset 5m > geminet_plan_revision
            and on (job, instance) geminet_leader == 1
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A write has had no plan for over 5 minutes.
          runbook: docs/runbook.md#solves-are-slow-or-failing

      # In the other modes, the operator has chosen not to optimise. Protection and the objective
      # throughput give up MLU on purpose, and their metrics are NaN where they are off.
      - alert: GeminetWideGap
        expr: |
          max by (job) (
            geminet_gap
            and on (job, instance) geminet_leader == 1
            and on (job, instance) geminet_mode{mode=~"active|shadow"} == 1
            unless on (job, instance) (geminet_mlu_after_failure >= 0 or geminet_admitted_demand >= 0)
          ) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The MLU is {{ $value | humanizePercentage }} above its lower bound.
          runbook: docs/runbook.md#the-gap-is-wide

  - name: geminet-daemon
    rules:
      # Also when no daemon answers, and when service discovery finds none.
      - alert: GeminetNoLeader
        expr: |
          (count by (job) (up{job=~"geminet.*"}) unless on (job) geminet_leader == 1)
          or absent(up{job=~"geminet.*"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No daemon takes writes or answers failures.
          runbook: docs/runbook.md#there-is-no-leader

      - alert: GeminetStorageFailing
        expr: max by (job) (geminet_storage_failing) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: State cannot be stored, so writes are refused.
          runbook: docs/runbook.md#storage-is-failing

      - alert: GeminetTokensFailing
        expr: max by (job) (geminet_tokens_failing) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The tokens file is unusable, so revoked tokens still work.
          runbook: docs/runbook.md#the-tokens-file-is-unusable

      - alert: GeminetDeviceFailing
        expr: max by (job) (geminet_device_failing) == 1
        labels: {severity: warning}
        annotations:
          summary: The GPU has failed, so the CPU solves.
          runbook: docs/runbook.md#the-gpu-is-failing

      - alert: GeminetDaemonDown
        expr: up{job=~"geminet.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          runbook: docs/runbook.md#a-daemon-is-down
