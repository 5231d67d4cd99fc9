# Headless, since each pod has its own metrics. Unready pods are the ones most worth scraping.
apiVersion: v1
kind: Service
metadata:
  name: driftline
  labels:
    app.kubernetes.io/name: driftline
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: driftline
  ports:
    - {name: http, port: 9464, targetPort: http}
