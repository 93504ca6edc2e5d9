SELECT month, branch, cause, outage_start, participant, borne_as, amount AS loss
FROM shortfall_losses
ORDER BY round(loss, 2) DESC, month, branch, outage_start, participant, borne_as
