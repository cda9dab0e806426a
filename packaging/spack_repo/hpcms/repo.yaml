repo:
  namespace: hpcms
  api: v2.0
