package store

import (
	"cmp"
	"strings"
)

// UpdateTimers is Update for a step of the timers. It first sets aside the
// records that are known to be damaged, since one of them may have stopped the last step.
func (s *Store) UpdateTimers(step func(*Tx) error) error {
	err := cmp.Or(s.setAsideSuspects(), s.Update(step))
	var failure string
	if err != nil {
		failure, _, _ = strings.Cut(err.Error(), "\n") // a stack may follow
	}
	s.timerFailure.Store(&failure)
	return err
}

// TimerFailure returns why the latest step of the timers failed, or "" if it did not.
func (s *Store) TimerFailure() string {
	if failure := s.timerFailure.Load(); failure != nil {
		return Text(*failure)
	}
	return ""
}
