package store

// RequestQueue names the queue of a device's requests, or of a number that is no device's.
func RequestQueue(endpoint, number string) string {
	if endpoint != "" {
		return "d " + endpoint
	}
	return "n " + number
}

// WakeQueue names the queue of the triggers that wait to hear from a device or a number.
func WakeQueue(bootstrap bool, endpoint, number string) string {
	return WakeQueues(bootstrap) + RequestQueue(endpoint, number)
}

// Queues names all the queues of a device, or of a number that is no device's.
func Queues(endpoint, number string) []string {
	return []string{RequestQueue(endpoint, number), WakeQueue(false, endpoint, number), WakeQueue(true, endpoint, number)}
}

// WakeQueues returns what the names of those queues begin with.
func WakeQueues(bootstrap bool) string {
	if bootstrap {
		return "b"
	}
	return "w"
}
