variable "name" {
  description = "The name of the pool, the cache, the IAM policy, the group and the key pair."
  type        = string
  default     = "drover"

  validation {
    condition     = can(regex("^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$", var.name))
    error_message = "Expected up to 64 letters, digits, dashes and underscores."
  }
}

variable "subnet_ids" {
  description = "The subnets to launch builders in, in order of preference and all in one VPC."
  type        = list(string)

  validation {
    condition     = length(var.subnet_ids) > 0
    error_message = "Expected at least one subnet id."
  }
}

variable "scheduler_cidrs" {
  description = "The IPv4 ranges from which the scheduler logs in to the builders."
  type        = list(string)

  validation {
    condition = length(var.scheduler_cidrs) > 0 && alltrue([
      for cidr in var.scheduler_cidrs : can(cidrnetmask(cidr))
    ])
    error_message = "Expected at least one IPv4 range, such as \"203.0.113.7/32\"."
  }
}

variable "ssh_public_key" {
  description = "The public half of ssh_key_file, as the line in its .pub file."
  type        = string
  # This keeps a private key that was given by mistake out of the error message.
  sensitive = true

  validation {
    condition     = can(regex("^ssh-(ed25519|rsa) AAAA[^\n]+$", trimspace(var.ssh_public_key)))
    error_message = "Expected the line of an Ed25519 or RSA .pub file, not the private key."
  }
}

variable "ssh_key_file" {
  description = "Where the scheduler finds its private SSH key. The module does not read it."
  type        = string
  default     = "/etc/drover/id_ed25519"
}

variable "ssh_user" {
  description = "The user that the scheduler logs in as."
  type        = string
  default     = "root"
}

variable "ssh_port" {
  description = "The port on which the image's sshd listens."
  type        = number
  default     = 22
}

variable "address" {
  description = "Which of a builder's addresses the scheduler uses: \"public\" or \"private\"."
  type        = string
  default     = "public"

  validation {
    condition     = contains(["public", "private"], var.address)
    error_message = "Expected \"public\" or \"private\"."
  }
}

variable "host_key" {
  description = "How host keys are trusted: \"console\", \"user-data\" or a key in base64."
  type        = string
  default     = "console"
}

variable "systems" {
  description = "The Nix systems that the builders build for."
  type        = list(string)
  default     = ["x86_64-linux"]
}

variable "image" {
  description = "An AMI id, or \"nixos/RELEASE\" for the newest official image."
  type        = string
  default     = "nixos/26.05"
}

variable "instance_types" {
  description = "The instance types, in order of preference."
  type        = list(string)
  default     = ["c7i.xlarge", "m7i.xlarge"]
}

variable "max_machines" {
  description = "The most builders that the pool may have."
  type        = number
  default     = 4
}

variable "max_jobs" {
  description = "How many builds each builder runs at once."
  type        = number
  default     = 2
}

variable "spot" {
  description = "Whether spot instances are tried first."
  type        = bool
  default     = false
}

variable "stop_on_idle" {
  description = "Whether surplus builders are stopped and kept, instead of terminated."
  type        = bool
  default     = false
}

variable "store_snapshot" {
  description = "The id of an EBS snapshot that warms each builder's store."
  type        = string
  default     = null
}

variable "launch_template" {
  description = "The name or id of an existing launch template. Its latest version is read for keys and roles."
  type        = string
  default     = null
}

variable "instance_profile" {
  description = "The name of an existing instance profile. Fixed-output builds can use its role."
  type        = string
  default     = null
}

variable "disk_kms_key" {
  description = "The id, alias or ARN of a KMS key that encrypts the builders' volumes."
  type        = string
  default     = null
}

variable "other_kms_keys" {
  description = "The ARNs of the KMS keys that the image or the store's snapshot is encrypted with."
  type        = list(string)
  default     = []
}

variable "profile" {
  description = "The AWS profile with which the scheduler calls EC2."
  type        = string
  default     = null
}

variable "cache_bucket" {
  description = "The name of the S3 bucket to create. It must be unique in all of AWS."
  type        = string

  validation {
    # Amazon's certificate does not cover the address of a bucket with a dot in its name.
    condition     = can(regex("^[a-z0-9][a-z0-9-]{1,61}[a-z0-9]$", var.cache_bucket))
    error_message = "Expected 3 to 63 lower-case letters, digits and dashes."
  }
}

variable "cache_key_file" {
  description = "Where the scheduler finds the cache's signing key. The module does not read it."
  type        = string
  default     = "/etc/drover/cache.sec"
}

variable "cache_trim" {
  description = "Whether the scheduler may delete from the cache, as drover trim does."
  type        = bool
  default     = false
}

variable "cache_public" {
  description = "Whether anyone may read the cache, with its build logs."
  type        = bool
  default     = false
}
