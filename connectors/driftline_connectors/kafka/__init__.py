"""Apache Kafka, with exactly-once transactions."""
