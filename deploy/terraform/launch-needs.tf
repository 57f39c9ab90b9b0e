# What a launch needs outside EC2: the keys of its volumes, the role of its instance profile, and
# the role with which EC2 runs spot instances.

locals {
  template_name = var.launch_template == null ? "" : split(":", var.launch_template)[0]
}

data "aws_launch_template" "given" {
  count = local.template_name == "" ? 0 : 1
  id    = startswith(local.template_name, "lt-") ? local.template_name : null
  name  = startswith(local.template_name, "lt-") ? null : local.template_name
}

data "aws_ebs_default_kms_key" "account" {}

locals {
  # AWS's own key needs no permission, and does not exist until it is first used.
  key_names = distinct([
    for key in compact(flatten([
      var.disk_kms_key,
      data.aws_ebs_default_kms_key.account.key_arn,
      data.aws_launch_template.given[*].block_device_mappings[*].ebs[*].kms_key_id,
    ])) : key if !endswith(key, "alias/aws/ebs")
  ])

  template_profiles = flatten(data.aws_launch_template.given[*].iam_instance_profile)
  profile_names = var.instance_profile != null ? [var.instance_profile] : [
    for profile in local.template_profiles : coalesce(profile.name, profile.arn)
  ]
}

data "aws_kms_key" "volumes" {
  count  = length(local.key_names)
  key_id = local.key_names[count.index]
}

data "aws_iam_instance_profile" "builders" {
  count = length(local.profile_names)
  name  = basename(local.profile_names[count.index])
}

data "aws_iam_roles" "spot" {
  count       = var.spot ? 1 : 0
  path_prefix = "/aws-service-role/spot.amazonaws.com/"
}

data "aws_iam_role" "spot" {
  for_each = toset(flatten([for roles in data.aws_iam_roles.spot : tolist(roles.names)]))
  name     = each.key
}

locals {
  kms_keys = distinct(concat(
    [for key in data.aws_kms_key.volumes : key.arn if key.key_manager != "AWS"],
    var.other_kms_keys,
  ))

  # An account has one spot role. The tag tells the one that this module has made from another's.
  other_spot_roles = [
    for role in data.aws_iam_role.spot : role.arn
    if try(role.tags["drover:module"], "") != var.name
  ]
}

resource "aws_iam_service_linked_role" "spot" {
  count            = var.spot && length(local.other_spot_roles) == 0 ? 1 : 0
  aws_service_name = "spot.amazonaws.com"
  tags             = { "drover:module" = var.name }
}

resource "aws_kms_grant" "spot" {
  count             = var.spot ? length(local.kms_keys) : 0
  name              = "${var.name}-spot"
  key_id            = local.kms_keys[count.index]
  grantee_principal = concat(local.other_spot_roles, aws_iam_service_linked_role.spot[*].arn)[0]
  operations = [
    "CreateGrant", "Decrypt", "DescribeKey", "Encrypt", "GenerateDataKey",
    "GenerateDataKeyWithoutPlaintext", "ReEncryptFrom", "ReEncryptTo",
  ]
}
