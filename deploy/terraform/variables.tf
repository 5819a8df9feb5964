variable "project" {
  description = "The Google Cloud project."
  type        = string
}

variable "region" {
  description = "Where the services, the bucket and the database are."
  type        = string
  default     = "us-central1"
}

variable "namespace" {
  description = "The prefix of every name, so that one project can hold several installations."
  type        = string
  default     = "cuttle"

  validation {
    condition     = can(regex("^[a-z][a-z0-9-]{0,14}[a-z0-9]$", var.namespace))
    error_message = "The namespace must be 2 to 16 lower-case letters, digits and hyphens: it begins the service accounts' names."
  }
}

variable "image_repository" {
  description = "The repository that holds the images cuttle-initiator, cuttle-transporter and so on."
  type        = string
}

variable "image_tag" {
  description = "The tag of the images."
  type        = string
}

variable "bucket" {
  description = "The name of the bucket to create. By default PROJECT-NAMESPACE."
  type        = string
  default     = null
}

variable "outbound" {
  description = "The watched folder of the bucket."
  type        = string
  default     = "outbound/"

  validation {
    condition     = can(regex("^[^/.][^/]*(/[^/.][^/]*)*/?$", var.outbound)) && !can(regex("^(processed|failed|work)(/|$)", var.outbound))
    error_message = "Give a folder as in outbound/, with no / in front, other than processed/, failed/ and work/."
  }
}

variable "database" {
  description = "The Firestore database. deploy.sh gives a new installation NAMESPACE-ledger."
  type        = string
  default     = "(default)"
}

variable "create_database" {
  description = "Whether to create the database. Say false if the project has it already."
  type        = bool
  default     = true
}

variable "retention_days" {
  description = "Days that a finished file is kept; 0 is for ever."
  type        = number
  default     = 30

  validation {
    condition     = var.retention_days >= 0 && var.retention_days <= 36500
    error_message = "Give a number of days from 0 to 36500."
  }
}

variable "secrets" {
  description = "Secret Manager secrets of this project that the api-requester may read, besides config_secrets."
  type        = set(string)
  default     = []
}

variable "config_secrets" {
  description = "The secrets that the config's entries and alerts name. deploy.sh sets it."
  type        = set(string)
  default     = []
}

variable "renewed_secrets" {
  description = "Refresh tokens that a service replaces with the next, each as SERVICE/SECRET. deploy.sh sets it."
  type        = set(string)
  default     = []
}

variable "max_instances" {
  description = "The most instances of each service. The quotas hold with any number."
  type        = number
  default     = 10
}

variable "memory_gb" {
  description = "The memory of an instance in GiB, for the services that need another than that in main.tf."
  type        = map(number)
  default     = {}

  validation {
    condition = alltrue([
      for name, gb in var.memory_gb :
      contains(["initiator", "transporter", "api-requester", "extractor"], name) && contains(range(1, 17), gb)
    ])
    error_message = "Give initiator, transporter, api-requester or extractor a whole number from 1 to 16, as in { api-requester = 4 }."
  }
}

variable "initiator_ingress" {
  description = "Where calls to the initiator may come from: internal, or all, as a Cloud Function needs. Callers always need roles/run.invoker."
  type        = string
  default     = "internal"

  validation {
    condition     = contains(["internal", "all"], var.initiator_ingress)
    error_message = "The initiator's ingress must be internal or all."
  }
}

variable "alert_emails" {
  description = "Who hears of dead letters and of a tick that has stopped."
  type        = set(string)
  default     = []
}

variable "extractor" {
  description = "Whether to deploy the service that pulls the config's sources."
  type        = bool
  default     = false
}

variable "source_secrets" {
  description = "Secret Manager secrets of this project that the extractor may read, besides config_source_secrets."
  type        = set(string)
  default     = []
}

variable "config_source_secrets" {
  description = "The secrets that the config's sources and after calls name. deploy.sh sets it."
  type        = set(string)
  default     = []
}

variable "drive_push" {
  description = "Whether to open the extractor to the internet, for Google Drive's notifications. Its account can rewrite the stored config: see docs/cloud.md."
  type        = bool
  default     = false
}
