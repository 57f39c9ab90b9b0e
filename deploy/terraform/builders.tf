data "aws_subnet" "first" {
  id = var.subnet_ids[0]
}

resource "aws_key_pair" "scheduler" {
  key_name   = var.name
  public_key = trimspace(var.ssh_public_key)
}

resource "aws_security_group" "builders" {
  name        = var.name
  description = "Nix builders that Drover launches"
  vpc_id      = data.aws_subnet.first.vpc_id

  ingress {
    description = "SSH from the scheduler"
    protocol    = "tcp"
    from_port   = var.ssh_port
    to_port     = var.ssh_port
    cidr_blocks = var.scheduler_cidrs
  }

  egress {
    description      = "Substituters, and the downloads of fixed-output builds"
    protocol         = "-1"
    from_port        = 0
    to_port          = 0
    cidr_blocks      = ["0.0.0.0/0"]
    ipv6_cidr_blocks = ["::/0"]
  }
}
