"""Every public function. Each checks its options, starts an engine and calls the layers below."""
