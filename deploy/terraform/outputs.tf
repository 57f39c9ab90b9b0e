locals {
  tables = {
    pool = {
      systems     = var.systems
      maxMachines = var.max_machines
      maxJobs     = var.max_jobs
      stopOnIdle  = var.stop_on_idle
      sshKey      = var.ssh_key_file
      sshUser     = var.ssh_user
      sshPort     = var.ssh_port
    }
    ec2 = {
      region          = data.aws_region.current.region
      profile         = var.profile
      image           = var.image
      instanceTypes   = var.instance_types
      subnets         = var.subnet_ids
      securityGroups  = [aws_security_group.builders.id]
      keyName         = aws_key_pair.scheduler.key_name
      address         = var.address
      hostKey         = var.host_key
      spot            = var.spot
      storeSnapshot   = var.store_snapshot
      launchTemplate  = var.launch_template
      instanceProfile = var.instance_profile
      diskKmsKey      = var.disk_kms_key
    }
    cache = {
      url           = "s3://${aws_s3_bucket.cache.bucket}?region=${data.aws_region.current.region}"
      secretKeyFile = var.cache_key_file
      readUrl       = var.cache_public ? local.public_url : null
    }
  }

  public_url = "https://${aws_s3_bucket.cache.bucket_regional_domain_name}"

  # JSON's strings, numbers and lists of strings are also TOML's, so jsonencode does the quoting.
  toml = {
    for name, table in local.tables :
    name => join("", [for key, value in table : "${key} = ${jsonencode(value)}\n" if value != null])
  }
}

output "pool_toml" {
  description = "The pool's tables for Drover's configuration."
  value       = <<-TOML
    [pools.${var.name}]
    ${local.toml.pool}
    [pools.${var.name}.ec2]
    ${local.toml.ec2}
  TOML
}

output "cache_toml" {
  description = "The cache's table for Drover's configuration."
  value       = "[caches.${var.name}]\n${local.toml.cache}"
}

output "policy_arn" {
  description = "The IAM policy to attach to the scheduler's role or user."
  value       = aws_iam_policy.scheduler.arn
}
