package store

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
)

// The first byte of a secret row's body.
const (
	inClear   = 0
	encrypted = 1
)

const keyCheck = "key check"

var errNoKey = errors.New("its keys are encrypted, and no key-encryption key was given")

// checkKey stops an instance that has no key-encryption key from writing once
// another has brought one.
func (tx *Tx) checkKey() {
	if s := tx.store; s.shared != nil && s.kek == nil && tx.Meta().KeyCheck != nil {
		s.shared.stopWrites(errNoKey)
	}
}

// useKey checks a key-encryption key against the store. Given one for the first
// time, it encrypts the secret rows and wipes their clear copies from the file.
func (s *Store) useKey(kek []byte) error {
	if len(kek) > 0 {
		if len(kek) < 16 {
			return errors.New("the key-encryption key has fewer than 16 bytes")
		}
		key, err := hkdf.Key(sha256.New, kek, nil, "lwm2m-sms store", 32)
		if err != nil {
			return err
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return err
		}
		if s.kek, err = cipher.NewGCMWithRandomNonce(block); err != nil {
			return err
		}
	}
	err := s.Update(func(tx *Tx) error {
		switch stored := tx.Meta().KeyCheck; {
		case stored == nil && s.kek != nil:
			tx.session.changeList = nil // so that every other instance checks its key
			for _, t := range tx.all {
				t.reseal()
			}
			tx.EditMeta().KeyCheck = s.keyCheck()
			tx.beforeNext(func() {
				// The rows are encrypted even if this fails; only free pages may keep old ones.
				_ = tx.guard(func(tx *Tx) error {
					tx.session.wipeOldSecrets()
					return nil
				})
			})
		case stored != nil && s.kek == nil:
			return errNoKey
		case stored != nil:
			if _, err := s.kek.Open(nil, nil, stored, []byte(keyCheck)); err != nil {
				return errors.New("its keys are encrypted under another key-encryption key")
			}
		}
		return nil
	})
	if s.shared != nil && s.shared.writesStopped.Load() != nil {
		return *s.shared.writesStopped.Load() // it is no outage, which would pass
	}
	return err
}

func (s *Store) keyCheck() []byte { return s.kek.Seal(nil, nil, nil, []byte(keyCheck)) }

// reseal writes a secret table again.
func (t *Table[K, R]) reseal() {
	if t.secret {
		t.tx.sealDamaged(t.name)
		EachRecord(t, t.Put)
	}
}

// seal binds a body to its row, so that it cannot be moved to another.
func (s *Store) seal(row string, body []byte) []byte {
	if s.kek == nil {
		return append([]byte{inClear}, body...)
	}
	return s.kek.Seal([]byte{encrypted}, nil, body, []byte(row))
}

func (s *Store) unseal(row string, body []byte) ([]byte, error) {
	switch {
	case len(body) > 0 && body[0] == inClear:
		return body[1:], nil
	case len(body) > 0 && body[0] == encrypted && s.kek != nil:
		if plain, err := s.kek.Open(nil, nil, body[1:], []byte(row)); err == nil {
			return plain, nil
		}
	}
	return nil, errors.New("it cannot be decrypted")
}
