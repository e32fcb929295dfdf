"""What readings that name no vehicle teach, as those of fixed sensors."""
