apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: geminet
  labels: {app.kubernetes.io/name: geminet}
spec:
  # More would each plan on their own. Use the standby component.
  replicas: 1
  serviceName: geminet-pods
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: geminet}
  template:
    metadata:
      labels: {app.kubernetes.io/name: geminet}
    spec:
      automountServiceAccountToken: false
      # Their variables would begin with GEMINET_, as the daemon's settings do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: geminet
          image: geminet
          env:
            - {name: GEMINET_TOKENS, value: /run/tokens/tokens.toml}
            - {name: GEMINET_PATHS, value: adaptive}
          ports:
            - {name: rest, containerPort: 8080}
            - {name: grpc, containerPort: 50051}
          startupProbe:
            httpGet: {path: /healthz, port: rest}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /healthz, port: rest}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: rest}
            periodSeconds: 5
            timeoutSeconds: 5
          # Memory grows with the square of the node count: see docs/performance.md. The CPU limit
          # is also the number of solver threads.
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "4", memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/geminet}
            # The whole folder, since a file mounted by subPath would never see a new token.
            - {name: tokens, mountPath: /run/tokens, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tokens
          secret: {secretName: geminet-tokens}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
