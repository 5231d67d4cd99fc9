# State lives in Kafka, so pods need no volume and no identity.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: driftline
  labels:
    app.kubernetes.io/name: driftline
spec:
  replicas: 2
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: driftline
  template:
    metadata:
      labels:
        app.kubernetes.io/name: driftline
    spec:
      # The daemon allows itself 25 seconds to commit.
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: driftline
      containers:
        - name: driftline
          image: driftline:0.1.0
          args: [run, /etc/driftline/driftline.toml]
          ports:
            - {name: http, containerPort: 9464}
          # Not /readyz: a restart cures neither a broker outage nor a long restore.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          # Patient, because a kernel that is not in the image is compiled after HTTP starts.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: config, mountPath: /etc/driftline, readOnly: true}
      volumes:
        - name: config
          configMap: {name: driftline}
