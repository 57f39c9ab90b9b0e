locals {
  in_region = { "aws:RequestedRegion" = data.aws_region.current.region }

  launch_actions = concat(
    ["ec2:RunInstances", "ec2:DescribeInstances", "ec2:DescribeImages"],
    # drover check compares the pool's settings with these.
    ["ec2:DescribeInstanceTypes", "ec2:DescribeInstanceTypeOfferings", "ec2:DescribeKeyPairs"],
    ["ec2:DescribeSecurityGroups", "ec2:DescribeSubnets"],
    var.store_snapshot != null ? ["ec2:DescribeSnapshots"] : [],
    var.launch_template != null ? ["ec2:DescribeLaunchTemplateVersions"] : [],
    var.spot ? ["ec2:DescribeSpotInstanceRequests", "ec2:DescribeSpotPriceHistory"] : [],
  )

  instance_actions = concat(
    ["ec2:TerminateInstances"],
    var.host_key == "console" ? ["ec2:GetConsoleOutput"] : [],
    var.host_key == "user-data" && !var.stop_on_idle ? ["ec2:ModifyInstanceMetadataOptions"] : [],
    var.stop_on_idle ? ["ec2:StopInstances", "ec2:StartInstances"] : [],
  )

  via_ec2 = { "kms:ViaService" = "ec2.${data.aws_region.current.region}.amazonaws.com" }

  # Each of these is left out if it has no resource.
  optional_statements = [
    {
      Sid       = "UseVolumeKeys"
      Effect    = "Allow"
      Action    = ["kms:Decrypt", "kms:DescribeKey", "kms:GenerateDataKeyWithoutPlaintext", "kms:ReEncrypt*"]
      Resource  = local.kms_keys
      Condition = { StringEquals = local.via_ec2 }
    },
    {
      Sid       = "LendVolumeKeys"
      Effect    = "Allow"
      Action    = ["kms:CreateGrant"]
      Resource  = local.kms_keys
      Condition = { Bool = { "kms:GrantIsForAWSResource" = "true" } }
    },
    {
      Sid       = "PassBuilderRole"
      Effect    = "Allow"
      Action    = ["iam:PassRole"]
      Resource  = data.aws_iam_instance_profile.builders[*].role_arn
      Condition = { StringEquals = { "iam:PassedToService" = "ec2.amazonaws.com" } }
    },
  ]
}

resource "aws_iam_policy" "scheduler" {
  name        = var.name
  description = "Lets a Drover scheduler run its builders and write to its cache"
  policy = jsonencode({
    Version = "2012-10-17"
    Statement = concat([
      {
        Sid       = "LaunchAndList"
        Effect    = "Allow"
        Action    = local.launch_actions
        Resource  = "*"
        Condition = { StringEquals = local.in_region }
      },
      {
        Sid      = "TagOnlyAtLaunch"
        Effect   = "Allow"
        Action   = ["ec2:CreateTags"]
        Resource = "*"
        Condition = {
          StringEquals = merge(local.in_region, { "ec2:CreateAction" = "RunInstances" })
        }
      },
      {
        Sid      = "ManageTaggedInstances"
        Effect   = "Allow"
        Action   = local.instance_actions
        Resource = "*"
        Condition = {
          StringEquals = local.in_region
          StringLike   = { "aws:ResourceTag/drover:fleet" = "*" }
        }
      },
      {
        Sid      = "WriteCache"
        Effect   = "Allow"
        Action   = concat(["s3:GetObject", "s3:PutObject", "s3:AbortMultipartUpload"], var.cache_trim ? ["s3:DeleteObject"] : [])
        Resource = "${aws_s3_bucket.cache.arn}/*"
      },
      {
        # Without this, S3 answers 403 instead of 404 for an absent object.
        Sid      = "SeeAbsentObjects"
        Effect   = "Allow"
        Action   = ["s3:ListBucket"]
        Resource = aws_s3_bucket.cache.arn
      },
    ], [for each in local.optional_statements : each if length(each.Resource) > 0])
  })
}
