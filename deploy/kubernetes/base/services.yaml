apiVersion: v1
kind: Service
metadata:
  name: geminet
  labels: {app.kubernetes.io/name: geminet}
spec:
  selector: {app.kubernetes.io/name: geminet}
  ports:
    - {name: rest, port: 8080, targetPort: rest}
    - {name: grpc, port: 50051, targetPort: grpc}
---
# Gives each pod a name, ready or not, for Prometheus and for standbys to reach the leader.
apiVersion: v1
kind: Service
metadata:
  name: geminet-pods
  labels: {app.kubernetes.io/name: geminet}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: geminet}
  ports:
    - {name: rest, port: 8080, targetPort: rest}
    - {name: grpc, port: 50051, targetPort: grpc}
