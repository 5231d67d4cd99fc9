apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: driftline
  labels:
    app.kubernetes.io/name: driftline
spec:
  maxUnavailable: 1
  # Every pod is unready while Kafka is down, and that must not block a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: driftline
