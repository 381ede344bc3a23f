# For `promtool test rules`. `4x9` is ten samples of 4.
# Daemon a leads and b stands by, unless a case says otherwise.
rule_files: [../../deploy/prometheus/alerts.yml]

tests:
  - name: overload fires once, whichever daemon leads, and ends
    interval: 1m
    input_series:
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x6 0x9}
      - {series: 'geminet_leader{job="geminet", instance="b"}', values: 0x6 1x9}
      - {series: 'geminet_mlu{job="geminet", instance="a"}', values: 1.25x16}
      - {series: 'geminet_mlu{job="geminet", instance="b"}', values: 1.25x9 1x6}
      - {series: 'geminet_leader{job="geminet-lab", instance="a"}', values: 1x16}
      - {series: 'geminet_mlu{job="geminet-lab", instance="a"}', values: NaN NaN 0.5x14}
    alert_rule_test:
      - {alertname: GeminetOverload, eval_time: 4m}
      - alertname: GeminetOverload
        eval_time: 5m
        exp_alerts: &overload
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations:
              summary: The plan loads a link to 125% of its capacity.
              runbook: docs/runbook.md#mlu-above-1
      - {alertname: GeminetOverload, eval_time: 8m, exp_alerts: *overload}
      - {alertname: GeminetOverload, eval_time: 10m}

  - name: a class above the default does not fit
    interval: 1m
    input_series:
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x9}
      - {series: 'geminet_class_mlu{job="geminet", instance="a", class="voice"}', values: 0.5x9}
      - {series: 'geminet_class_mlu{job="geminet", instance="a", class="video"}', values: 1 1.2x8}
      - {series: 'geminet_class_mlu{job="geminet", instance="a", class="default"}', values: 2x9}
    alert_rule_test:
      - {alertname: GeminetPriorityOverload, eval_time: 2m}
      - alertname: GeminetPriorityOverload
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: geminet, class: video, severity: critical}
            exp_annotations:
              summary: The class video does not fit, even if all below it is dropped.
              runbook: docs/runbook.md#mlu-above-1

  - name: one failure would overload a link, and the gap that protection costs is no fault
    interval: 1m
    input_series:
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x40}
      - {series: 'geminet_mlu_after_failure{job="geminet", instance="a"}', values: 1.25x40}
      - {series: 'geminet_mlu{job="geminet", instance="a"}', values: 0.8x34 1.1x5}
      - {series: 'geminet_gap{job="geminet", instance="a"}', values: 0.1x40}
      - {series: 'geminet_mode{job="geminet", instance="a", mode="active"}', values: 1x40}
    alert_rule_test:
      - {alertname: GeminetOverloadAfterFailure, eval_time: 29m}
      - alertname: GeminetOverloadAfterFailure
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: One failure would load a link to 125%.
              runbook: docs/runbook.md#mlu-above-1
      - {alertname: GeminetOverloadAfterFailure, eval_time: 36m}
      - {alertname: GeminetWideGap, eval_time: 30m}

  - name: link faults that switches found, warnings, and silence everywhere
    interval: 1m
    input_series:
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x9}
      - {series: 'geminet_link_faults{job="geminet", instance="a", fault="silent"}', values: 0 2x2 0x5}
      - {series: 'geminet_link_faults{job="geminet", instance="a", fault="reported"}', values: 4x9}
      - {series: 'geminet_link_warnings{job="geminet", instance="a", warning="small_mtu"}', values: 0 6x8}
      - {series: 'geminet_doubts{job="geminet", instance="a", kind="links_silent"}', values: 0 0 1 0x6}
    alert_rule_test:
      - {alertname: GeminetLinkFault, eval_time: 1m}
      - alertname: GeminetLinkFault
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: geminet, fault: silent, severity: warning}
            exp_annotations:
              summary: "Directed links out of use as silent: 2."
              runbook: docs/runbook.md#a-link-failed
      - {alertname: GeminetLinkFault, eval_time: 5m}
      - {alertname: GeminetLinkWarning, eval_time: 1m}
      - alertname: GeminetLinkWarning
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: geminet, warning: small_mtu, severity: warning}
            exp_annotations:
              summary: "Directed links in use with small_mtu: 6."
              runbook: docs/runbook.md#a-link-needs-attention
      - alertname: GeminetMostLinksSilent
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations:
              summary: Most links stopped passing probes at once. The plan still uses them.
              runbook: docs/runbook.md#most-links-are-silent
      - {alertname: GeminetMostLinksSilent, eval_time: 3m}

  - name: BGP
    interval: 1m
    input_series:
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x9}
      - {series: 'geminet_doubts{job="geminet", instance="a", kind="link_state_lost"}', values: 0 1x7 0}
      - {series: 'geminet_bgp_peers{job="geminet", instance="a", state="down"}', values: 0 2x7 0}
    alert_rule_test:
      - {alertname: GeminetLinkStateLost, eval_time: 1m}
      - alertname: GeminetLinkStateLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations:
              summary: No BGP peer gives the link state, so failures go unseen.
              runbook: docs/runbook.md#a-bgp-session-is-down
      - {alertname: GeminetBgpPeerDown, eval_time: 5m}
      - alertname: GeminetBgpPeerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: "BGP peers without a session: 2."
              runbook: docs/runbook.md#a-bgp-session-is-down
      - {alertname: GeminetDoubtfulInputs, eval_time: 8m}
      - {alertname: GeminetLinkStateLost, eval_time: 9m}

  - name: unroutable demand
    interval: 1m
    input_series:
      - &a_leads {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x60}
      - &b_stands_by {series: 'geminet_leader{job="geminet", instance="b"}', values: 0x60}
      - {series: 'geminet_unroutable_demand{job="geminet", instance="a"}', values: 0x4 8e9x4 0x4}
      - {series: 'geminet_unroutable_demand{job="geminet", instance="b"}', values: 0x4 8e9x9}
    alert_rule_test:
      - {alertname: GeminetUnroutableDemand, eval_time: 6m}
      - alertname: GeminetUnroutableDemand
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations:
              summary: No path can carry 8Gbit/s of traffic.
              runbook: docs/runbook.md#traffic-is-unroutable
      - {alertname: GeminetUnroutableDemand, eval_time: 10m}

  - name: stale inputs, and no other doubt
    interval: 1m
    input_series:
      - *a_leads
      - *b_stands_by
      - {series: 'geminet_doubts{job="geminet", instance="a", kind="unit_mismatch"}', values: 1x20}
      - {series: 'geminet_doubts{job="geminet", instance="a", kind="stale_demands"}', values: 0x9 1x9}
      - {series: 'geminet_doubts{job="geminet", instance="b", kind="stale_demands"}', values: 1x20}
    alert_rule_test:
      - {alertname: GeminetStaleInputs, eval_time: 14m}
      - alertname: GeminetStaleInputs
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: Traffic matrices have stopped coming.
              runbook: docs/runbook.md#inputs-are-stale

  - name: a switch is out of step, whichever states it moves between
    interval: 1m
    input_series:
      - *a_leads
      - *b_stands_by
      - {series: 'geminet_switches{job="geminet", instance="a", state="in_sync"}', values: 7x20}
      - {series: 'geminet_switches{job="geminet", instance="a", state="shadow"}', values: 2x20}
      - {series: 'geminet_switches{job="geminet", instance="a", state="failed"}', values: 0x9 1 0 1 0 1 0}
      - {series: 'geminet_switches{job="geminet", instance="a", state="syncing"}', values: 0x9 0 1 0 1 0 1}
      - {series: 'geminet_switches{job="geminet", instance="b", state="standby"}', values: 9x20}
    alert_rule_test:
      - {alertname: GeminetSwitchOutOfStep, eval_time: 14m}
      - alertname: GeminetSwitchOutOfStep
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: "Switches that do not hold the plan: 1."
              runbook: docs/runbook.md#a-switch-is-out-of-step

  - name: slow solves, but not one slow solve
    interval: 1m
    input_series:
      - *a_leads
      - {series: 'geminet_solve_duration_seconds_bucket{job="geminet", instance="a", le="10.0"}', values: 0+4x40}
      - {series: 'geminet_solve_duration_seconds_bucket{job="geminet", instance="a", le="30.0"}', values: 0+5x40}
      - {series: 'geminet_solve_duration_seconds_bucket{job="geminet", instance="a", le="+Inf"}', values: 0+5x40}
      - {series: 'geminet_leader{job="geminet-lab", instance="a"}', values: 1x40}
      - {series: 'geminet_solve_duration_seconds_bucket{job="geminet-lab", instance="a", le="10.0"}', values: 0x40}
      - {series: 'geminet_solve_duration_seconds_bucket{job="geminet-lab", instance="a", le="30.0"}', values: 0 1x39}
      - {series: 'geminet_solve_duration_seconds_bucket{job="geminet-lab", instance="a", le="+Inf"}', values: 0 1x39}
    alert_rule_test:
      - {alertname: GeminetSlowSolves, eval_time: 15m}
      - alertname: GeminetSlowSolves
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: Over a tenth of solves take more than 10 s.
              runbook: docs/runbook.md#solves-are-slow-or-failing

  - name: a plan that is stuck, but not one that trails a stream of writes
    interval: 1m
    input_series:
      - *a_leads
      - {series: 'geminet_input_revision{job="geminet", instance="a"}', values: 5+10x9 100x19}
      - {series: 'geminet_plan_revision{job="geminet", instance="a"}', values: 0+10x9 90x9 100x9}
    alert_rule_test:
      - {alertname: GeminetPlanBehind, eval_time: 13m}
      - alertname: GeminetPlanBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations:
              summary: A write has had no plan for over 5 minutes.
              runbook: docs/runbook.md#solves-are-slow-or-failing
      - {alertname: GeminetPlanBehind, eval_time: 20m}

  - name: a wide gap, unless the operator has frozen the plan
    interval: 1m
    input_series:
      - *a_leads
      - {series: 'geminet_gap{job="geminet", instance="a"}', values: 0.01x19 0.08x30}
      - {series: 'geminet_mlu_after_failure{job="geminet", instance="a"}', values: _x19 NaN NaN NaN NaN NaN}
      - {series: 'geminet_mode{job="geminet", instance="a", mode="active"}', values: 1x39 0x10}
      - {series: 'geminet_mode{job="geminet", instance="a", mode="frozen"}', values: 0x39 1x10}
    alert_rule_test:
      - {alertname: GeminetWideGap, eval_time: 34m}
      - alertname: GeminetWideGap
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: The MLU is 8% above its lower bound.
              runbook: docs/runbook.md#the-gap-is-wide
      - {alertname: GeminetWideGap, eval_time: 40m}

  - name: the leader dies, the standby takes over, loses etcd, and dies too
    interval: 1m
    input_series:
      - {series: 'up{job="geminet", instance="a"}', values: 1x4 0x20}
      - {series: 'up{job="geminet", instance="b"}', values: 1x14 0x10}
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x4 stale}
      - {series: 'geminet_leader{job="geminet", instance="b"}', values: 0x5 1x3 0x4 stale}
      - {series: 'up{job="geminet-lab", instance="a"}', values: 1x25}
      - {series: 'geminet_leader{job="geminet-lab", instance="a"}', values: 1x25}
      - {series: 'up{job="node", instance="a"}', values: 0x25}
    alert_rule_test:
      - {alertname: GeminetNoLeader, eval_time: 5m}
      - {alertname: GeminetNoLeader, eval_time: 9m}
      - alertname: GeminetNoLeader
        eval_time: 11m
        exp_alerts: &no_leader
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations: &no_leader_annotations
              summary: No daemon takes writes or answers failures.
              runbook: docs/runbook.md#there-is-no-leader
      - {alertname: GeminetNoLeader, eval_time: 24m, exp_alerts: *no_leader}
      - {alertname: GeminetDaemonDown, eval_time: 6m}
      - alertname: GeminetDaemonDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: geminet, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot be scraped.
              runbook: docs/runbook.md#a-daemon-is-down

  - name: no daemon is even a target
    interval: 1m
    input_series:
      - {series: 'up{job="node", instance="a"}', values: 1x5}
    alert_rule_test:
      - alertname: GeminetNoLeader
        eval_time: 1m
        exp_alerts:
          - {exp_labels: {severity: critical}, exp_annotations: *no_leader_annotations}

  - name: storage fails
    interval: 1m
    input_series:
      - {series: 'geminet_storage_failing{job="geminet", instance="a"}', values: 0 1 0 1x3 0}
      - {series: 'geminet_storage_failing{job="geminet", instance="b"}', values: 0 0 0 1x3 0}
    alert_rule_test:
      - {alertname: GeminetStorageFailing, eval_time: 3m}
      - alertname: GeminetStorageFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: geminet, severity: critical}
            exp_annotations:
              summary: State cannot be stored, so writes are refused.
              runbook: docs/runbook.md#storage-is-failing
      - {alertname: GeminetStorageFailing, eval_time: 7m}

  - name: the tokens file is broken, for longer than an edit takes
    interval: 1m
    input_series:
      - {series: 'geminet_tokens_failing{job="geminet", instance="a"}', values: 0 1 0 1 1 0}
    alert_rule_test:
      - {alertname: GeminetTokensFailing, eval_time: 1m}
      - alertname: GeminetTokensFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: The tokens file is unusable, so revoked tokens still work.
              runbook: docs/runbook.md#the-tokens-file-is-unusable
      - {alertname: GeminetTokensFailing, eval_time: 5m}

  - name: the GPU fails
    interval: 1m
    input_series:
      - {series: 'geminet_device_failing{job="geminet", instance="a"}', values: 0 1 0}
    alert_rule_test:
      - {alertname: GeminetDeviceFailing, eval_time: 0m}
      - alertname: GeminetDeviceFailing
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: The GPU has failed, so the CPU solves.
              runbook: docs/runbook.md#the-gpu-is-failing
      - {alertname: GeminetDeviceFailing, eval_time: 2m}

  - name: a doubt or a held upload fires, and staleness is left to its own alert
    interval: 1m
    input_series:
      - {series: 'geminet_leader{job="geminet", instance="a"}', values: 1x30}
      - {series: 'geminet_doubts{job="geminet", instance="a", kind="stale_demands"}', values: 1x30}
      - {series: 'geminet_doubts{job="geminet", instance="a", kind="demands_left_out"}', values: 0x6 1x6 0x16}
      - {series: 'geminet_held_updates{job="geminet", instance="a"}', values: 0x19 1x10}
    alert_rule_test:
      - {alertname: GeminetDoubtfulInputs, eval_time: 6m}
      - alertname: GeminetDoubtfulInputs
        eval_time: 12m
        exp_alerts: &doubtful
          - exp_labels: {job: geminet, severity: warning}
            exp_annotations:
              summary: The last matrix or topology looks wrong, or is being held.
              runbook: docs/runbook.md#a-matrix-or-a-topology-is-wrong
      - {alertname: GeminetDoubtfulInputs, eval_time: 16m}
      - {alertname: GeminetDoubtfulInputs, eval_time: 26m, exp_alerts: *doubtful}
