# To reach S3 without keys, bind this account to a role: on EKS, with a pod identity association or
# the annotation eks.amazonaws.com/role-arn.
apiVersion: v1
kind: ServiceAccount
metadata: { name: espalier }
