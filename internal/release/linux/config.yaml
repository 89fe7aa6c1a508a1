# The settings of the lwm2m-sms service. "lwm2m-sms config" explains them all.
# Give a bearer, and then:
#
#   sudo -u lwm2m-sms lwm2m-sms config check /etc/lwm2m-sms/config.yaml
#   sudo systemctl enable --now lwm2m-sms
#   sudo lwm2m-sms status --server unix:///run/lwm2m-sms/api.sock

# Ways to send and receive SMS. "lwm2m-sms doctor" finds a modem's port, and sim:// needs none.
#bearer: ["at:///dev/ttyUSB2"]

# Senders that are admitted besides known devices.
#allow: ["+1510555*"]

# The status page, /metrics, /healthz and /readyz.
#http: 127.0.0.1:7584

# The service keeps its store in /var/lib/lwm2m-sms, and can write nowhere else.
#pcap: /var/lib/lwm2m-sms/traffic.pcapng
