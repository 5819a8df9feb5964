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
}

variable "database" {
  description = "The Firestore database."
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
}

variable "secrets" {
  description = "The Secret Manager secrets of this project that the config refers to."
  type        = set(string)
  default     = []
}

variable "max_instances" {
  description = "The most instances of each service. The quotas hold with any number."
  type        = number
  default     = 10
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
  description = "The Secret Manager secrets of this project that sources and after calls refer to."
  type        = set(string)
  default     = []
}

variable "drive_push" {
  description = "Whether to open the extractor to the internet, for Google Drive's notifications."
  type        = bool
  default     = false
}
