//go:build unix

package main

import (
	"net/http"
	"net/http/httptest"
	"syscall"
	"testing"
)

func TestUsageShowsCostsAndOutlastsAKill(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.fails(1, "price: must be a plain number", "serve", "--bearer", "sim://?price=0,05")
	args := []string{"--bearer", "sim://?price=0.0075&currency=usd", "--store", "s.db", "--budget-lifetime", "250"}
	server := u.serve(args...)
	u.run("devices", "add", "meter-1", "+15105550101", "--label", "site==1+1")
	contains(t, u.run("usage", "lifetime", "meter-1", "--set", "248"), "meter-1: 248 SMS used, 2 left of 250\n")
	u.run("get", manufacturer)
	server.signal(syscall.SIGKILL)
	server.wait()

	u.serve(args...)
	u.fails(1, "budget_lifetime", "get", manufacturer)
	contains(t, u.run("usage", "--by", "bearer"), "BEARER", "sim", "0.0075")
	contains(t, u.run("usage", "--by", "device", "--csv"), "month,endpoint,number,sent,uncertain,received,cost,currency,lifetime_used", ",meter-1,'+15105550101,1,0,1,0.0075,USD,250")
	contains(t, u.run("usage", "--by", "label:site", "--csv"), ",'=1+1,1,0,1,0.0075,USD")
	contains(t, u.run("usage", "--json"), `"cost":"0.0075"`)
	contains(t, u.run("usage", "-d", "meter-1", "--first-month", "2000-01"), "0.0075")
	lacks(t, u.run("usage", "--first-month", "2000-01", "--last-month", "2000-12"), "0.0075")
	contains(t, u.run("status"), "1 sent, 1 received, cost 0.0075 USD")
	u.fails(2, "label:KEY", "usage", "--by", "label")
	u.fails(1, "not a month", "usage", "--month", "March")
}

func TestCarrierWithoutABudgetForItsSIMsWarns(t *testing.T) {
	t.Parallel()
	api := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(api.Close)
	carrier := "carrier+emnify://:token@?source=4000&base=" + api.URL
	const warning = "neither budget_month_per_number nor budget_lifetime is set"
	server := newUser(t).serve("--bearer", carrier, "--store", "s.db")
	server.await(&server.stderr, warning)

	server = newUser(t).serve("--bearer", carrier, "--store", "s.db", "--budget-lifetime", "250")
	server.signal(syscall.SIGTERM)
	server.wait()
	lacks(t, server.stderr.String(), warning)
}
