resource "aws_s3_bucket" "cache" {
  bucket = var.cache_bucket
}

resource "aws_s3_bucket_public_access_block" "cache" {
  bucket                  = aws_s3_bucket.cache.id
  block_public_acls       = true
  ignore_public_acls      = true
  block_public_policy     = !var.cache_public
  restrict_public_buckets = !var.cache_public
}

resource "aws_s3_bucket_policy" "public_read" {
  count = var.cache_public ? 1 : 0
  # S3 refuses a public policy until the block has been lifted, so this refers to the block.
  bucket = aws_s3_bucket_public_access_block.cache.bucket
  policy = jsonencode({
    Version = "2012-10-17"
    Statement = [{
      Effect    = "Allow"
      Principal = "*"
      Action    = "s3:GetObject"
      Resource  = "${aws_s3_bucket.cache.arn}/*"
    }]
  })
}

# A scheduler that is killed cannot abort its upload. Objects never expire, because deleting by age
# breaks the closures of newer paths.
resource "aws_s3_bucket_lifecycle_configuration" "cache" {
  bucket = aws_s3_bucket.cache.id

  rule {
    id     = "abort-incomplete-uploads"
    status = "Enabled"
    filter {}

    abort_incomplete_multipart_upload {
      days_after_initiation = 1
    }
  }
}
