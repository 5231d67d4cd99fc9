apiVersion: v1
kind: ConfigMap
metadata:
  name: driftline
  labels:
    app.kubernetes.io/name: driftline
data:
  # Read once, at start: follow a change with `kubectl rollout restart deployment/driftline`.
  driftline.toml: |
    [kafka]
    brokers = ["kafka:9092"]

    [http]
    host = "0.0.0.0"

    [daemon]
    # Match the CPU request. Unset, it would be one for each of the node's cores.
    threads = 1

    [[pipeline]]
    name = "sensors"
    model = "level"
    input = "sensors"
    silent_after = "5m"
    expire_after = "7d"
    # Per partition. The default allows 4 GiB, which is over the pod's memory limit.
    max_keys = 50000
