# The steps are in docs/guides/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: geminet
resources: [base]

# Take what you need.
components:
  # - openflow
  # - gpu
  # - standby
  # - standby-openflow

# Name the image that you built and pushed.
images:
  - {name: geminet, newName: geminet, newTag: latest}
